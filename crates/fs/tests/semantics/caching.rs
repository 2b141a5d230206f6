//! Clients that do not play their part.

use semba_fs::{BREAK_TIMEOUT, ByteRange, Lock};

use super::*;

const WHOLE: Lock =
    Lock { range: ByteRange { offset: 0, length: u64::MAX }, exclusive: true, key: LockKey(0) };

#[test]
fn a_break_that_is_never_acknowledged_holds_others_up_until_the_time_out() {
    let share = Share::new();
    let (silent, level, breaks) = share.lease("a", 1);
    assert_eq!(level, Caching::all());
    assert_eq!(share.open("a").err(), Some(NtStatus::PENDING));
    *share.clock.lock() += BREAK_TIMEOUT.checked_sub(Duration::from_millis(1)).unwrap();
    assert_eq!(share.open("a").err(), Some(NtStatus::PENDING));
    *share.clock.lock() += Duration::from_millis(1);
    share.open("a").unwrap();

    assert_eq!(
        *breaks.lock(),
        [Break { from: Caching::all(), to: Caching::READ | Caching::HANDLE, epoch: Some(2) }]
    );
    let fs = share.volume.file_system();
    assert_eq!(fs.acknowledge_lease(lease_id(1), Caching::READ), Err(NtStatus::UNSUCCESSFUL));
    drop(silent);
    assert!(fs.is_idle());
}

#[test]
fn a_client_that_vanishes_frees_those_that_wait_for_its_break() {
    let share = Share::new();
    let (holder, ..) = share.lease("a", 1);
    let Err(Error::Wait(mut wait)) = share.open_with("a", |_| {}) else { panic!("the open should wait") };
    assert!(!wait.is_settled());
    drop(holder);
    assert!(wait.is_settled());
    share.open("a").unwrap();
    assert!(share.volume.file_system().is_idle());
}

#[test]
fn a_client_that_vanishes_hands_its_lock_to_the_first_that_still_waits() {
    let share = Share::new();
    let [holder, quitter, first, second] =
        [share.create("a"), share.open("a"), share.open("a"), share.open("a")].map(Result::unwrap);
    holder.lock(WHOLE).unwrap();
    let [cancelled, mut granted, mut later] =
        [&quitter, &first, &second].map(|open| open.lock_or_wait(WHOLE).unwrap().unwrap());
    assert_eq!(cancelled.cancel(NtStatus::CANCELLED), Err(NtStatus::CANCELLED));
    drop(holder);
    assert_eq!((granted.outcome(), later.outcome()), (Some(Ok(())), None));
    assert_eq!(quitter.write(b"x", 5, LockKey::default(), false), Err(NtStatus::FILE_LOCK_CONFLICT));
    drop((quitter, second, first));
    assert_eq!(later.outcome(), Some(Err(NtStatus::RANGE_NOT_LOCKED)));
    assert!(share.volume.file_system().is_idle());
}

#[test]
fn two_shares_of_one_folder_see_one_file() {
    let outer = Share::new();
    outer.write_locally("inner/a", "text");
    let inner = outer.volume.file_system().volume(&outer.path("inner")).unwrap();
    let _exclusive =
        outer.open_with(r"inner\a", |request| request.share = semba_nt::ShareAccess::empty()).unwrap();
    let second = inner.open(&outer.caller, &OpenRequest::new(&WideString::from("a"), AccessMask::READ_DATA));
    assert_eq!(status(second).err(), Some(NtStatus::SHARING_VIOLATION));
}
