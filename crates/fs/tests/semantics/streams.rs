//! Named streams beyond the size of an attribute.

use std::fs;

use semba_nt::info::ExtendedAttribute;

use super::*;

fn large_streams(share: &Share) -> usize {
    fs::read_dir(share.path(".semba-streams")).map_or(0, Iterator::count)
}

fn write_large(share: &Share, path: &str) -> Vec<u8> {
    let (stream, bytes) = (share.create(path).unwrap(), (0..=250).cycle().take(300_000).collect::<Vec<_>>());
    for (index, piece) in bytes.chunks(1500).enumerate() {
        stream.write(piece, index as u64 * 1500, LockKey::default(), false).unwrap();
    }
    bytes
}

#[test]
fn a_stream_outgrows_its_attribute_and_follows_its_file() {
    let share = Share::new();
    let bytes = write_large(&share, "a:fork");
    share.open("a").unwrap().rename(&WideString::from("b"), false).unwrap();
    share.open("b:fork").unwrap().rename(&WideString::from(":renamed"), false).unwrap();
    assert_eq!(content(&share.open("B:RENAMED").unwrap()), bytes);
    assert_eq!((share.list(""), large_streams(&share)), (vec!["b".into()], 1));
    assert_eq!(share.open(".semba-streams").err(), Some(NtStatus::ACCESS_DENIED));
}

#[test]
fn a_large_stream_goes_however_its_file_does() {
    let share = Share::new();
    let ends: [&dyn Fn(); 4] = [
        &|| share.delete("a:fork"),
        &|| share.delete("a"),
        &|| drop(share.open_with("a", |request| request.disposition = CreateDisposition::Overwrite).unwrap()),
        &|| share.create("b").unwrap().rename(&WideString::from("a"), true).unwrap(),
    ];
    for end in ends {
        write_large(&share, "a:fork");
        end();
        assert_eq!(large_streams(&share), 0);
    }
}

#[test]
fn a_local_copy_of_a_file_leaves_the_stream_of_the_original_alone() {
    let share = Share::new();
    let bytes = write_large(&share, "a:fork");
    for copy in ["changed", "deleted"] {
        assert!(
            std::process::Command::new("cp")
                .arg("-a")
                .args([share.path("a"), share.path(copy)])
                .status()
                .unwrap()
                .success()
        );
    }
    share.open("changed:fork").unwrap().write(b"new", 0, LockKey::default(), false).unwrap();
    share.delete("deleted");
    assert_eq!(content(&share.open("changed:fork").unwrap()), [b"new", &bytes[3..]].concat());
    assert_eq!(content(&share.open("a:fork").unwrap()), bytes);
}

#[test]
fn stored_streams_open_in_every_later_release() {
    let share = Share::new();
    share.write_locally("a", "");
    share.write_locally(".semba-streams/1f-0", "large");
    for (name, value) in
        [("user.DosStream.small:$DATA", &b"small\0"[..]), ("user.semba.stream.large", b"\x011f-0")]
    {
        rustix::fs::setxattr(share.path("a"), name, value, rustix::fs::XattrFlags::empty()).unwrap();
    }
    assert_eq!([share.text("a:small"), share.text("a:large")], ["small", "large"]);
}

#[test]
fn our_own_attributes_are_no_client_s_business() {
    let share = Share::new();
    write_large(&share, "a:fork");
    let open = share.open("a").unwrap();
    assert_eq!(open.extended_attributes(&[]).unwrap().0, []);
    for name in ["semba.security", "SEMBA.stream.fork", "DOSATTRIB", "DosStream.x"] {
        let list = [ExtendedAttribute { flags: 0, name: name.into(), value: vec![1] }];
        assert_eq!(open.set_extended_attributes(&list), Err(NtStatus::ACCESS_DENIED));
    }
}
