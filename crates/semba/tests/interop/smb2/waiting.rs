//! Compounds, interim responses and cancelling.

use semba_nt::NtStatus;
use semba_wire::smb2::*;

use super::raw::{Raw, close, create, read, write};
use super::server;

fn lock(file_id: FileId) -> LockRequest {
    LockRequest {
        sequence: semba_wire::smb2::LockSequence::NONE,
        file_id,
        locks: vec![LockElement { offset: 0, length: 10, flags: LockFlags::EXCLUSIVE }],
    }
}

#[test]
fn a_compound_works_on_the_file_that_it_opens_or_fails_with_it() {
    let server = server();
    let mut raw = Raw::connect(server.address());
    for (path, status) in [("a", NtStatus::SUCCESS), (r"missing\a", NtStatus::OBJECT_PATH_NOT_FOUND)] {
        let it = FileId::NONE;
        let chain = vec![
            raw.encode(&create(path)),
            raw.encode(&write(it, 0, b"semba")),
            raw.encode(&read(it, 3, 8)),
            raw.encode(&close(it)),
        ];
        raw.send(chain);
        let answers = raw.receive().unwrap();
        assert_eq!(answers.iter().map(|answer| answer.header.status).collect::<Vec<_>>(), [status; 4]);
        assert!(answers.iter().all(|answer| answer.header.flags.contains(HeaderFlags::SIGNED)));
        assert_eq!(
            answers[2].body().ok(),
            (status == NtStatus::SUCCESS).then_some(ReadResponse { data: b"ba" })
        );
    }
}

#[test]
fn a_lock_waits_while_its_connection_works_on_and_can_be_cancelled() {
    let server = server();
    let (mut holder, mut raw) = (Raw::connect(server.address()), Raw::connect(server.address()));
    let (held, file_id) = (holder.open(&create("a")).unwrap(), raw.open(&create("a")).unwrap());
    assert_eq!(holder.status(&lock(held)), NtStatus::SUCCESS);

    let interim = raw.start(&lock(file_id)).header;
    assert!(interim.is_interim() && interim.credits > 0);
    raw.open(&create("b")).unwrap();
    let mut cancel = Vec::new();
    CancelRequest
        .encode(
            &Header { route: interim.route, ..Header::new(Command::Cancel, raw.session, raw.tree) },
            &mut cancel,
        )
        .unwrap();
    raw.send(vec![cancel]);
    let end = raw.receive().unwrap()[0].header;
    assert_eq!(
        (end.status, end.message_id, end.route, end.credits),
        (NtStatus::CANCELLED, interim.message_id, interim.route, 0)
    );

    assert!(raw.start(&lock(file_id)).header.is_interim());
    drop(holder);
    assert_eq!(raw.receive().unwrap()[0].header.status, NtStatus::SUCCESS);
}

#[test]
fn a_client_that_vanishes_during_a_break_delays_nobody() {
    let server = server();
    let (mut holder, mut raw) = (Raw::connect(server.address()), Raw::connect(server.address()));
    let exclusive = CreateRequest {
        oplock: OplockLevel::BATCH,
        share_access: semba_nt::ShareAccess::empty(),
        ..create("a")
    };
    holder.open(&exclusive).unwrap();
    assert!(raw.start(&exclusive).header.is_interim());
    drop(holder);
    assert_eq!(raw.receive().unwrap()[0].body::<CreateResponse<'_>>().unwrap().oplock, OplockLevel::BATCH);
}

#[test]
fn a_request_must_pay_for_its_size() {
    let server = server();
    let mut raw = Raw::connect(server.address());
    let file_id = raw.open(&create("a")).unwrap();
    assert_eq!(raw.status(&read(file_id, 0, (1 << 20) + 1)), NtStatus::INVALID_PARAMETER);
    let mut cheap = raw.encode(&read(file_id, 0, 65537));
    cheap[6] = 1;
    raw.send(vec![cheap]);
    assert_eq!(raw.receive().unwrap()[0].header.status, NtStatus::INVALID_PARAMETER);
}
