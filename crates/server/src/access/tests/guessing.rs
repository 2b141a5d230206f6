use std::time::Duration;

use super::*;
use crate::access::throttle::CAPACITY;

const LOCKOUT: Duration = Duration::from_mins(15);

fn attempt(fixture: &Fixture, gate: &Gate, address: &str, user: &str, password: &str) -> Refused {
    let sent = Sent::new(user, password, PasswordForm::NtlmV2);
    let login = fixture.log_in(gate, &peer(address, Dialect::Smb311), user, &sent);
    login.map_or_else(|refused| refused, |login| Refused { status: NtStatus::SUCCESS, delay: login.delay })
}

#[test]
fn an_account_locks_for_every_address_and_opens_again_in_time() {
    let mut fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings().lockout(3, LOCKOUT)).unwrap();
    for password in ["wrong", "wrong", PASSWORD, "wrong", "wrong", PASSWORD] {
        assert_eq!(
            attempt(&fixture, &gate, DEVICE, "ann", password).status == NtStatus::SUCCESS,
            password == PASSWORD
        );
    }
    for user in ["ann", "ANN", "ann@realm"] {
        assert_eq!(attempt(&fixture, &gate, DEVICE, user, "wrong").status, NtStatus::LOGON_FAILURE);
    }
    fixture.now += LOCKOUT / 2;
    assert_eq!(attempt(&fixture, &gate, ELSEWHERE, "ann", PASSWORD).status, NtStatus::ACCOUNT_LOCKED_OUT);
    assert_eq!(attempt(&fixture, &gate, ELSEWHERE, "bob", PASSWORD).status, NtStatus::SUCCESS);
    fixture.now += LOCKOUT / 2;
    assert_eq!(attempt(&fixture, &gate, ELSEWHERE, "ann", PASSWORD).status, NtStatus::SUCCESS);
}

#[test]
fn an_unknown_user_gets_the_answers_of_a_wrong_password() {
    let fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings().lockout(3, LOCKOUT)).unwrap();
    let answers = |address, user| [(); 5].map(|()| attempt(&fixture, &gate, address, user, "wrong"));
    let known = answers(DEVICE, "ann");
    assert_eq!(known, answers(ELSEWHERE, "nobody"));
    assert_eq!(known[4].status, NtStatus::ACCOUNT_LOCKED_OUT);
}

#[test]
fn the_delay_grows_by_address_up_to_a_limit_and_is_forgotten() {
    let mut fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings().lockout(0, LOCKOUT)).unwrap();
    // All of one /64.
    let delays = [1, 2, 3, 4, 5, 6, 7, 8].map(|host| {
        let delay = attempt(&fixture, &gate, &format!("2001:db8::{host}"), "ann", "wrong").delay;
        fixture.now += delay;
        delay.as_millis()
    });
    assert_eq!(delays, [50, 100, 200, 400, 800, 1600, 2000, 2000]);
    assert_eq!(attempt(&fixture, &gate, "2001:db8::1", "ann", PASSWORD), NtStatus::SUCCESS.into());
    assert_eq!(attempt(&fixture, &gate, ELSEWHERE, "ann", "wrong").delay.as_millis(), 50);
    fixture.now += Duration::from_mins(6);
    assert_eq!(attempt(&fixture, &gate, "2001:db8::1", "ann", "wrong").delay.as_millis(), 50);
}

#[test]
fn guesses_in_parallel_wait_in_line_with_the_right_one() {
    let fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings()).unwrap();
    let delays = ["a", "b", "c", PASSWORD]
        .map(|guess| attempt(&fixture, &gate, DEVICE, "ann", guess).delay.as_millis());
    assert_eq!(delays, [50, 150, 350, 350]);
}

#[test]
fn a_flood_of_names_does_not_lift_a_lock() {
    let mut fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings().lockout(1, LOCKOUT)).unwrap();
    attempt(&fixture, &gate, DEVICE, "ann", "wrong");
    for number in 0..=CAPACITY {
        fixture.now += Duration::from_millis(1);
        attempt(&fixture, &gate, DEVICE, &format!("user{number}"), "wrong");
    }
    assert_eq!(attempt(&fixture, &gate, DEVICE, "ann", PASSWORD).status, NtStatus::ACCOUNT_LOCKED_OUT);
    assert_eq!(attempt(&fixture, &gate, DEVICE, "user0", "wrong").status, NtStatus::LOGON_FAILURE);
}

#[test]
fn a_device_with_too_weak_a_form_does_not_lock_its_owner_out() {
    let fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings().lockout(1, LOCKOUT).device(device())).unwrap();
    let weak = Sent::new("ann", PASSWORD, PasswordForm::NtlmV1);
    assert_eq!(
        status(fixture.log_in(&gate, &peer(DEVICE, Dialect::Nt1), "ann", &weak)),
        NtStatus::LOGON_FAILURE
    );
    assert_eq!(attempt(&fixture, &gate, ELSEWHERE, "ann", PASSWORD).status, NtStatus::SUCCESS);
}
