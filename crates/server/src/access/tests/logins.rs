use std::collections::HashSet;

use semba_auth::PasswordForm::{Lm, NtlmV1, NtlmV2, Plaintext};

use super::*;
use crate::access::PrincipalKind;
use crate::{Protection, Security};

#[test]
fn the_most_specific_range_wins_in_any_order() {
    let fixture = Fixture::new();
    let range = |name, from: &str, dialect| {
        Device::new(name).network(from.parse().unwrap()).share("*").oldest_dialect(dialect)
    };
    let mut devices = [
        range("one", DEVICE, Dialect::Smb311),
        range("room", "192.0.2.32/27", Dialect::Nt1),
        range("all", "192.0.0.0/16", Dialect::Core),
    ];
    for _ in 0..devices.len() {
        devices.rotate_left(1);
        let gate = Gate::new(&devices.iter().cloned().fold(fixture.settings(), Settings::device)).unwrap();
        let oldest = |address: &str| gate.terms(address.parse().unwrap()).oldest_dialect;
        assert_eq!(
            ["192.0.2.40", "::ffff:192.0.2.41", "192.0.3.1", "2001:db8::1"].map(oldest),
            [Dialect::Smb311, Dialect::Nt1, Dialect::Core, Dialect::Smb202]
        );
    }
}

#[test]
fn a_form_is_accepted_if_it_is_no_weaker_than_the_terms() {
    let fixture = Fixture::new();
    for weakest in [Plaintext, Lm, NtlmV1, NtlmV2] {
        let gate = Gate::new(&fixture.settings().device(device().passwords(weakest))).unwrap();
        for form in [Plaintext, Lm, NtlmV1, NtlmV2] {
            let attempt = |password| {
                fixture.log_in(&gate, &peer(DEVICE, Dialect::Nt1), "ANN", &Sent::new("ANN", password, form))
            };
            let keyed = attempt(PASSWORD).map(|login| login.session_key.is_some()).ok();
            assert_eq!(keyed, (form >= weakest).then_some(form != Plaintext), "{form} under {weakest}");
            assert_eq!(status(attempt("wrong")), NtStatus::LOGON_FAILURE);
        }
    }
}

#[test]
fn plaintext_is_read_as_old_clients_send_it() {
    let fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings().device(device().passwords(Plaintext).code_page(1252))).unwrap();
    let wide = semba_nt::WideString::from("Käse-1\0").to_le_bytes();
    let outcome = |sent| status(fixture.log_in(&gate, &peer(DEVICE, Dialect::Nt1), "ann", &sent));
    for sent in [
        Sent::oem(b"K\xE4se-1\0"),
        Sent::oem(b"K\xC4SE-1\0\0\0\0\0\0\0\0"),
        Sent::oem(&wide),
        Sent { oem: Vec::new(), unicode: wide.clone() },
        Sent { oem: Vec::new(), unicode: [&[0], &wide[..]].concat() },
    ] {
        assert_eq!(outcome(sent), NtStatus::SUCCESS);
    }
    assert_eq!(outcome(Sent::oem(b"K\xE4se-")), NtStatus::LOGON_FAILURE);
}

#[test]
fn a_domain_left_on_the_name_is_ignored() {
    let fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings().user(User::new("bob@home").password(PASSWORD))).unwrap();
    let name = |sent| fixture.principal(&gate, &peer(ELSEWHERE, Dialect::Smb311), sent).name().to_owned();
    assert_eq!(
        [r"PC\Ann", "ann@example.com", "bob@home", "bob@work"].map(name),
        ["ann", "ann", "bob@home", "bob"]
    );
}

#[test]
fn guests_get_in_only_where_a_share_that_they_see_is_open() {
    let fixture = Fixture::new();
    let gate =
        Gate::new(&fixture.settings().share(fixture.share("photos").read("guest")).device(device())).unwrap();
    for (user, sent, kind) in [
        ("", Sent::oem(&[0]), PrincipalKind::Anonymous),
        ("GUEST", Sent::new("GUEST", "anything", NtlmV1), PrincipalKind::Guest),
        ("ann", Sent::new("ann", "", NtlmV2), PrincipalKind::Guest),
        ("stranger", Sent::new("stranger", "", Lm), PrincipalKind::Guest),
    ] {
        let login = fixture.log_in(&gate, &peer(ELSEWHERE, Dialect::Smb311), user, &sent).unwrap();
        assert_eq!((login.principal.kind(), login.session_key, login.must_sign), (kind, None, false));
        assert_eq!(
            status(fixture.log_in(&gate, &peer(DEVICE, Dialect::Smb311), user, &sent)),
            NtStatus::LOGON_FAILURE
        );
    }
    let stranger = Sent::new("stranger", "a password", NtlmV2);
    assert_eq!(
        status(fixture.log_in(&gate, &peer(ELSEWHERE, Dialect::Smb311), "stranger", &stranger)),
        NtStatus::LOGON_FAILURE
    );
}

#[test]
fn peers_that_lack_a_required_protection_are_refused() {
    let fixture = Fixture::new();
    let sent = Sent::new("ann", PASSWORD, NtlmV2);
    let gate = Gate::new(&fixture.settings().device(device().signing(Protection::Required))).unwrap();
    let signing = peer(DEVICE, Dialect::Nt1);
    assert!(fixture.log_in(&gate, &signing, "ann", &sent).unwrap().must_sign);
    assert_eq!(
        status(fixture.log_in(&gate, &Peer { can_sign: false, ..signing }, "ann", &sent)),
        NtStatus::ACCESS_DENIED
    );

    let gate = Gate::new(&fixture.settings().encryption(Protection::Required)).unwrap();
    assert!(fixture.log_in(&gate, &peer(ELSEWHERE, Dialect::Smb300), "ann", &sent).unwrap().must_encrypt);
    assert_eq!(
        status(fixture.log_in(&gate, &peer(ELSEWHERE, Dialect::Smb210), "ann", &sent)),
        NtStatus::ACCESS_DENIED
    );
}

#[test]
fn smb1_offers_signing_only_where_a_login_gives_a_key() {
    let fixture = Fixture::new();
    let mode = |device: Device, dialect| {
        let settings = people().share(fixture.share("jobs").read("guest")).device(device);
        let mode = Gate::new(&settings).unwrap().terms(DEVICE.parse().unwrap()).smb1_mode(dialect, false);
        (mode.user_level, mode.challenge, mode.signing)
    };
    assert_eq!(mode(device(), Dialect::Nt1), (true, true, Some(Protection::Offered)));
    assert_eq!(mode(device(), Dialect::Lanman2), (true, true, None));
    assert_eq!(mode(device().passwords(Plaintext), Dialect::Nt1), (true, false, None));
    assert_eq!(mode(device().security(Security::Share), Dialect::Nt1), (false, true, None));
}

#[test]
fn challenges_differ() {
    assert_eq!((0..10_000).map(|_| Gate::challenge().unwrap()).collect::<HashSet<_>>().len(), 10_000);
}
