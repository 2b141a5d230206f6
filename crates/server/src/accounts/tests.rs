use std::fs;
use std::os::unix::fs::MetadataExt;

use super::*;
use crate::{Device, PasswordForm, Share, User};

/// The hashes of "Password", [MS-NLMP] 4.2.2.1.
const NT_HASH: &str = "a4f49c406510bdcab6824ee7c30fd852";
const LM_HASH: &str = "e52cac67419a9a224a3b108f3fa6cb6d";

fn store() -> (tempfile::TempDir, PathBuf, Accounts) {
    let folder = tempfile::tempdir().unwrap();
    let accounts = Accounts::open(folder.path().join("state")).unwrap();
    let file = folder.path().join("state/accounts.json");
    (folder, file, accounts)
}

#[test]
fn the_file_is_private_and_holds_only_the_nt_hash() {
    let (_folder, file, accounts) = store();
    accounts.add("ann", "Password", &[]).unwrap();
    let text = fs::read_to_string(&file).unwrap();
    assert!(text.contains(NT_HASH) && !text.contains(LM_HASH) && !text.contains("Password"), "{text}");
    assert_eq!(
        [&file, file.parent().unwrap()].map(|path| path.metadata().unwrap().mode() & 0o777),
        [0o600, 0o700]
    );
}

#[test]
fn version_1_opens() {
    let (_folder, file, accounts) = store();
    let entry = format!(r#"{{"hashes": {{"nt": "{NT_HASH}", "lm": ["{LM_HASH}"]}}, "groups": ["family"]}}"#);
    fs::write(file, format!(r#"{{"version": 1, "users": {{"Ann": {entry}}}}}"#)).unwrap();
    let hashes = accounts.read().unwrap().0.entries[&"ann".into()].hashes.clone();
    assert_eq!(hashes, Some(Hashes::new("Password", &[850].into())));
    assert_eq!(accounts.account("ANN").unwrap().unwrap().groups, ["family"]);
}

#[test]
fn a_file_that_cannot_be_read_is_left_as_it_is() {
    let (_folder, file, accounts) = store();
    for (text, words) in
        [("", "damaged"), (r#"{"version": 1, "users": 7}"#, "damaged"), (r#"{"version": 2}"#, "newer")]
    {
        fs::write(&file, text).unwrap();
        assert!(accounts.add("ann", "Password", &[]).unwrap_err().to_string().contains(words));
        assert_eq!(fs::read_to_string(&file).unwrap(), text);
    }
}

#[test]
fn writers_at_the_same_time_lose_nothing() {
    let (_folder, _, accounts) = store();
    std::thread::scope(|scope| {
        for number in 0..16 {
            let accounts = &accounts;
            scope.spawn(move || accounts.add(&format!("user{number}"), "Password", &[]).unwrap());
        }
    });
    assert_eq!(accounts.list().unwrap().len(), 16);
}

#[test]
fn only_an_account_that_a_device_needs_it_for_has_an_lm_hash() {
    let (_folder, file, accounts) = store();
    let shares = Settings::new("NAS")
        .user(User::new("ann"))
        .user(User::new("bob"))
        .share(Share::folder("jobs", "/").write("ann").read("@shop"))
        .share(Share::folder("photos", "/").write("bob"));
    accounts
        .follow(&shares.clone().device(Device::new("lathe").share("jobs").passwords(PasswordForm::Lm)))
        .unwrap();
    for user in ["ann", "bob"] {
        accounts.set_password(user, "Password").unwrap();
    }
    accounts.add("carol", "Password", &["shop"]).unwrap();
    assert_eq!(
        accounts.list().unwrap().iter().map(|it| it.has_lm_hash).collect::<Vec<_>>(),
        [true, false, true]
    );

    accounts.follow_own_users(&Settings::new("NAS").user(User::new("dave"))).unwrap();
    assert!(accounts.account("ann").unwrap().unwrap().has_lm_hash);
    accounts.follow(&shares).unwrap();
    assert!(!fs::read_to_string(file).unwrap().contains(LM_HASH));
}

#[test]
fn slips_are_refused() {
    let (_folder, _, accounts) = store();
    accounts.follow(&Settings::new("NAS").user(User::new("bob"))).unwrap();
    accounts.add("ann", "Password", &[]).unwrap();
    assert!(matches!(accounts.add("ANN", "Password", &[]), Err(AccountError::Exists(_))));
    assert!(matches!(accounts.set_password("anne", "Password"), Err(AccountError::Unknown(_))));
    assert!(matches!(accounts.set_password("ann", ""), Err(AccountError::EmptyPassword)));
    assert!(matches!(accounts.remove("bob"), Err(AccountError::OnlyInSettings(_))));
    for name in ["", "Guest", "@family", r"PC\ann", "a\nb"] {
        assert!(
            matches!(accounts.add(name, "Password", &[]), Err(AccountError::InvalidName { .. })),
            "{name}"
        );
    }
}
