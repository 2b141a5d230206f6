//! `semba user` beside a running server, and wrong passwords.

use std::fs;

use semba_testkit::{PASSWORD, Semba, Site, USER, run, run_with_input};

use super::{BASE, BINARY, serve};

fn user(server: &Semba, arguments: &[&str]) -> semba_testkit::Outcome {
    run(server.site().command(&["user"]).args(arguments))
}

#[test]
fn accounts_change_under_a_running_server() {
    let server = serve(
        &BASE
            .replace("[\"tester\"]", "[\"@staff\"]")
            .replace("password_env", "groups = [\"staff\"]\npassword_env"),
    );
    let ann = |password| server.smbclient().user("ANN", password).run("ls");
    ann(PASSWORD).failure("NT_STATUS_LOGON_FAILURE");
    user(&server, &["add", "Ann", "--group", "staff"]).success();
    ann(PASSWORD).success();
    user(&server, &["add", "ann"]).failure("change its password with `semba user passwd`");
    assert_eq!(
        user(&server, &["list"]).success(),
        "USER    PASSWORD    GROUPS\nAnn     stored      staff\ntester  configured\n"
    );

    run_with_input(
        server.site().command(&["user", "passwd", "ann"]).env_remove("SEMBA_PASSWORD"),
        "grüße 2\r\n".as_bytes(),
    )
    .success();
    ann(PASSWORD).failure("NT_STATUS_LOGON_FAILURE");
    ann("grüße 2").success();

    user(&server, &["remove", "ann"]).success();
    ann("grüße 2").failure("NT_STATUS_LOGON_FAILURE");
    for command in ["passwd", "remove", "unlock"] {
        user(&server, &[command, "ann"]).failure("there is no user \"ann\"");
    }
    let written = server.log() + &fs::read_to_string(server.site().path("state/accounts.json")).unwrap();
    assert!(!written.contains(PASSWORD) && !written.contains("grüße"));
}

#[test]
fn processes_that_add_users_at_once_lose_none() {
    let site = Site::new(BINARY);
    std::thread::scope(|scope| {
        for name in ["a", "b", "c", "d", "e", "f", "g", "h"] {
            scope.spawn(|| run(&mut site.command(&["user", "add", name])).success());
        }
    });
    assert_eq!(run(&mut site.command(&["user", "list"])).success().matches("stored").count(), 8);
}

#[test]
fn an_account_locks_until_it_is_unlocked() {
    let server = serve(&format!("[server]\nlockout = {{ attempts = 2, minutes = 15 }}\n{BASE}"));
    for _ in 0..2 {
        server.smbclient().user(USER, "wrong").run("ls").failure("NT_STATUS_LOGON_FAILURE");
    }
    server.smbclient().run("ls").failure("NT_STATUS_ACCOUNT_LOCKED_OUT");
    user(&server, &["unlock", "Tester"]).success();
    server.smbclient().run("ls").success();
}

#[test]
fn the_log_has_one_line_for_each_login_and_no_name_can_forge_one() {
    let server = serve(BASE);
    let forger = "x\" reason=wrong-password\nlogin refused from=10.0.0.1";
    for (user, password) in [(USER, PASSWORD), (USER, "wrong"), (forger, "wrong")] {
        server.smbclient().user(user, password).run("ls");
    }
    let log = server.log();
    let lines: Vec<_> =
        log.lines().filter_map(|line| line.split_once("login ")).map(|(_, rest)| rest).collect();
    assert_eq!(
        lines,
        [
            r#"accepted from=127.0.0.1 dialect=3.1.1 user="tester" password=ntlmv2"#,
            r#"refused from=127.0.0.1 dialect=3.1.1 user="tester" reason=wrong-password"#,
            r#"refused from=127.0.0.1 dialect=3.1.1 user="x\" reason=wrong-password\nlogin refused from=10.0.0.1" reason=unknown-user"#,
        ]
    );
}

#[test]
fn guests_and_anonymous_clients_get_in_only_where_allowed() {
    let (closed, open) =
        (Semba::serve(BINARY, &["--legacy"]), Semba::serve(BINARY, &["--legacy", "--guest"]));
    for dialect in ["NT1", "SMB2_10", "SMB3_11"] {
        for (user, password) in [("", ""), ("guest", "any")] {
            closed
                .smbclient()
                .dialect(dialect)
                .user(user, password)
                .run("ls")
                .failure("NT_STATUS_LOGON_FAILURE");
            open.smbclient().dialect(dialect).user(user, password).round_trip("a.txt", 100);
        }
    }
    open.smbclient().user("stranger", "a password").run("ls").failure("NT_STATUS_LOGON_FAILURE");
}

#[test]
fn a_guest_share_leaves_signing_required_for_users() {
    let server = serve(&format!("{BASE}read = [\"guest\"]"));
    server.smbclient().user("", "").run("ls").success();
    super::peer(server.address(), &["2.1", "cell", "ntlmv2", "signed"]).success();
    assert!(!super::peer(server.address(), &["2.1", "cell", "ntlmv2", "unsigned"]).succeeded());
}

#[test]
fn a_session_can_log_in_again_and_keeps_its_files() {
    let server = Semba::serve(BINARY, &["--legacy"]);
    for dialect in ["nt1", "2.1"] {
        super::peer(server.address(), &[dialect, "log_in_again"]).failure("STATUS_LOGON_FAILURE");
        assert_eq!(fs::read(server.share().join(format!("kept-{dialect}"))).unwrap(), b"still open");
    }
}
