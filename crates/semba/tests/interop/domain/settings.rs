//! What `semba check` and `semba domain` say of a configuration, with no controller about.

use semba_testkit::run;

use super::site;

const SHARE: &str = "[shares.share]\npath = \"share\"\n";
const DOMAIN: &str = "[domain]\nrealm = \"CORP.TEST\"\n";
const DEVICE: &str = "[devices.old]\nfrom = [\"10.0.0.1\"]\nshares = [\"*\"]\n";

#[test]
fn each_fault_has_its_line_and_its_cure() {
    let site = site();
    site.write("empty", "");
    site.write("text", "BQIAAABHAAIACUNPUlAuVEVTVA==\r\n");
    site.write("cut", [5, 2, 0, 0, 0, 70, 0, 2]);
    site.write("bare", [5, 2]);
    for (rest, words) in [
        (r"read = ['CORP\ann']".to_owned(), r"line 3: CORP\ann is of a domain; add [domain]"),
        (format!("read = ['@CORP\\\\Staff']\n{DOMAIN}"), "has two backslashes"),
        (format!("read = ['CORP\\']\n{DOMAIN}"), r"is not of the form DOMAIN\name"),
        ("[domain]".to_owned(), "add realm = "),
        ("[domain]\nrealm = \"ann@corp\"".to_owned(), "line 4: \"ANN@CORP\" is no realm"),
        (format!("{DOMAIN}controllers = [\"dc:389\"]"), "without a port"),
        (format!("{DOMAIN}timeout = \"0s\""), "line 5: `timeout` is out of range"),
        (format!("{DOMAIN}password_lifetime = \"5s\""), "at least \"1h\""),
        (format!("{DOMAIN}keytab = \"missing\""), "line 5: cannot use the keytab"),
        (format!("{DOMAIN}keytab = \"empty\""), "it is empty"),
        (format!("{DOMAIN}keytab = \"text\""), "was copied as text"),
        (format!("{DOMAIN}keytab = \"cut\""), "cut short"),
        (format!("{DOMAIN}keytab = \"bare\""), "it has no AES key"),
        (format!("{DEVICE}password_server = \"nt4\""), "only SMB1 has pass-through"),
        (format!("{DEVICE}password_server = \"nt4:smb\""), "write HOST or HOST:PORT"),
        (
            format!("{DEVICE}password_server = \"nt4\"\noldest_dialect = \"nt1\"\nsigning = \"required\""),
            "cannot sign",
        ),
    ] {
        site.write("semba.toml", format!("{SHARE}{rest}"));
        run(&mut site.command(&["check", "--config", "semba.toml"])).failure(words);
    }
}

#[test]
fn a_server_that_has_not_joined_is_told_so() {
    let site = site();
    site.write("semba.toml", format!("{SHARE}write = ['@CORP\\Staff', 'S-1-5-21-1-2-3-500']\n{DOMAIN}"));
    let semba = |words: &[&str]| run(site.command(words).args(["--config", "semba.toml"]));
    let check = semba(&["check"]);
    assert!(check.success().contains(r"@CORP\Staff, S-1-5-21-1-2-3-500"), "{check:?}");
    assert!(check.stderr.contains("run `semba domain join`"), "{check:?}");
    semba(&["domain", "status"]).failure("the server has not joined");
    semba(&["domain", "leave"]).failure("the server is in no domain");

    site.write("state/domain.json", "{");
    semba(&["check"]).failure("domain.json: it is damaged");
    semba(&["domain", "leave", "--local"]).success();
    semba(&["check"]).success();
}
