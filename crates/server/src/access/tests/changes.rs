use super::*;
use crate::{Accounts, Protection, Security};

#[test]
fn a_tree_ends_when_it_loses_a_right_and_only_then() {
    let fixture = Fixture::new();
    let other = tempfile::tempdir().unwrap();
    let jobs = || fixture.share("jobs");
    for (after, stays) in [
        (jobs().write("@family").comment("new"), true),
        (jobs().write("guest"), true),
        (jobs().read("bob"), false),
        (jobs().write("ann"), false),
        (jobs().write("bob").encryption(Protection::Required), false),
        (fixture.share("renamed").write("bob"), false),
        (Share::folder("jobs", other.path()).write("bob"), false),
    ] {
        let gate = Gate::new(&people().share(jobs().write("bob"))).unwrap();
        let peer = peer(ELSEWHERE, Dialect::Smb311);
        let bob = fixture.principal(&gate, &peer, "bob");
        let grant = fixture.connect(&gate, &peer, Some(&bob), "jobs").unwrap();
        gate.reload(&people().share(after.clone())).unwrap();
        assert_eq!(gate.still_grants(&peer, &grant), stays, "{after:?}");
        assert!(gate.still_admits(&peer, &bob));
    }
}

#[test]
fn a_session_ends_when_its_terms_become_stricter() {
    let fixture = Fixture::new();
    let lathe = || device().passwords(PasswordForm::NtlmV1);
    for (after, stays) in [
        (lathe().passwords(PasswordForm::Lm), true),
        (lathe().passwords(PasswordForm::NtlmV2), false),
        (lathe().oldest_dialect(Dialect::Smb202), false),
        (lathe().signing(Protection::Required), false),
    ] {
        let gate = Gate::new(&fixture.settings().device(lathe())).unwrap();
        let peer = peer(DEVICE, Dialect::Nt1);
        let login =
            fixture.log_in(&gate, &peer, "ann", &Sent::new("ann", PASSWORD, PasswordForm::NtlmV1)).unwrap();
        gate.reload(&fixture.settings().device(after.clone())).unwrap();
        assert_eq!(gate.still_admits(&peer, &login.principal), stays, "{after:?}");
    }
}

#[test]
fn bad_settings_change_nothing() {
    let fixture = Fixture::new();
    let gate = Gate::new(&fixture.settings()).unwrap();
    for bad in
        [fixture.share("jobs").write("carol"), Share::folder("jobs", fixture.folder.path().join("gone"))]
    {
        assert!(gate.reload(&people().share(bad)).is_err());
        assert!(fixture.access(&gate, &peer(ELSEWHERE, Dialect::Smb311), "ann", "jobs").is_ok());
    }
}

#[tokio::test]
async fn the_gate_follows_the_store() {
    let fixture = Fixture::new();
    let accounts = Accounts::open(fixture.folder.path()).unwrap();
    let settings = people().share(fixture.share("jobs").write("@family")).accounts(accounts.clone());
    let gate = Gate::new(&settings).unwrap();
    let (peer, mut changes) = (peer(ELSEWHERE, Dialect::Smb311), gate.changes());

    accounts.add("carol", PASSWORD, &["family"]).unwrap();
    assert_eq!(fixture.access(&gate, &peer, "Carol", "jobs"), Ok(AccessMask::FILE_ALL));
    let carol = fixture.principal(&gate, &peer, "carol");
    changes.next().await;

    let store = fixture.folder.path().join("accounts.json");
    let sound = std::fs::read(&store).unwrap();
    std::fs::write(&store, "{").unwrap();
    gate.refresh_accounts(fixture.now);
    assert!(gate.still_admits(&peer, &carol));

    std::fs::write(&store, sound).unwrap();
    accounts.set_password("carol", "another").unwrap();
    gate.refresh_accounts(fixture.now);
    assert!(!gate.still_admits(&peer, &carol));
}

#[test]
fn a_tree_that_a_share_password_opened_ends_with_that_password() {
    let fixture = Fixture::new();
    let settings = |share, security| people().share(share).device(device().security(security));
    let jobs = || fixture.share("jobs");
    for (after, stays) in [
        (settings(jobs().write_password("touch").read_password("look"), Security::Share), true),
        (settings(jobs().write_password("another"), Security::Share), false),
        (settings(jobs().read_password("touch"), Security::Share), false),
        (settings(jobs().write_password("touch"), Security::User), false),
    ] {
        let gate = Gate::new(&settings(jobs().write_password("touch"), Security::Share)).unwrap();
        let peer = peer(DEVICE, Dialect::Nt1);
        let connect = |fields: &PasswordFields<'_>| {
            gate.connect(&peer, None, &"jobs".into(), Some(fields), fixture.now)
        };
        let grant = Sent::new("", "touch", PasswordForm::NtlmV2).with_fields("", connect).unwrap();
        gate.reload(&after).unwrap();
        assert_eq!(gate.still_grants(&peer, &grant), stays, "{after:?}");
    }
}
