//! Our server with a keytab from MIT's KDC.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use semba_client::{Client, Kerberos, Options};
use semba_nt::NtStatus;
use semba_testkit::{Direction, PASSWORD, Proxy, Semba, read_frame};
use semba_wire::smb2::Header;

use super::{HOST, Visitor, assert_refused, assert_still_open, with_kdc};

const REFUSED: &str = "LOGON_FAILURE";

fn config(domain: &str) -> String {
    format!(
        r#"[domain]
realm = "mit.test"
keytab = "nas.keytab"
{domain}
[users.ann]
password_env = "SEMBA_PASSWORD"
groups = ["family"]
[shares.share]
path = "share"
write = ["@family"]
read = ['MIT.TEST\bob']
"#
    )
}

const OLD_DEVICES: &str =
    "[devices.old]\nfrom = [\"127.0.0.1\"]\nshares = [\"*\"]\noldest_dialect = \"nt1\"\n";

#[test]
fn smbclient_logs_in_signed_and_encrypted() {
    with_kdc(|kdc, site| {
        let server = site.serve_config(&(config("") + OLD_DEVICES + "signing = \"required\""));
        let ann = Visitor::new(&kdc.realm, HOST, server.address()).log_on("ann");
        for dialect in ["NT1", "SMB2_10", "SMB3_02", "SMB3_11"] {
            ann.round_trip(
                "share",
                &["--option=client min protocol=NT1", "-m", dialect, "--client-protection=sign"],
            );
        }
        // Those of 256 bits need all of the key.
        for cipher in ["AES-128-CCM", "AES-128-GCM", "AES-256-CCM", "AES-256-GCM"] {
            let only = format!("--option=client smb3 encryption algorithms={cipher}");
            ann.round_trip("share", &[&only, "--client-protection=encrypt"]);
        }
        assert_eq!(server.log().matches(r#"user="ann" password=kerberos"#).count(), 8, "{}", server.log());
    });
}

#[test]
fn a_ticket_logs_in_with_the_first_message_of_the_cifs_extensions() {
    with_kdc(|kdc, site| {
        let server =
            site.serve_config(&(config("") + OLD_DEVICES + "signing = \"required\"\n[cifs_extensions]"));
        let ann = Visitor::new(&kdc.realm, HOST, server.address()).log_on("ann");
        ann.semba("mkdir @/share/new --kerberos --cifs-extensions --dialect nt1").success();
        server.expect_log("session accepted");
        server.expect_log(r#"dialect=nt1 user="ann" password=kerberos"#);
    });
}

#[test]
fn a_user_without_a_local_account_has_what_its_own_name_is_given() {
    with_kdc(|kdc, site| {
        kdc.administer(&format!("addprinc -pw {PASSWORD} ann/admin\naddprinc -pw {PASSWORD} jürgen"));
        let server = site.serve_config(&config(""));
        let visitor = |user| Visitor::new(&kdc.realm, HOST, server.address()).log_on(user);
        // MIT's PAC has no logon information. Then there is no PAC at all.
        for change in ["-no_auth_data_required", "+no_auth_data_required"] {
            kdc.administer(&format!("modprinc {change} cifs/{HOST}"));
            let bob = visitor("bob");
            bob.semba("ls @/share --kerberos").success();
            bob.semba("mkdir @/share/new --kerberos").failure("ACCESS_DENIED");
        }
        for user in ["ann/admin", "jürgen"] {
            visitor(user).semba("ls @/share --kerberos").failure("ACCESS_DENIED");
            server
                .expect_log(&format!(r#"user="MIT.TEST\\{user}" share="share" reason=not-in-read-or-write"#));
        }
    });
}

#[test]
fn each_version_in_the_keytab_counts_and_a_missing_one_is_named() {
    with_kdc(|kdc, site| {
        let (keytab, server) = (site.path("nas.keytab"), site.serve_config(&config("")));
        let log_on = || Visitor::new(&kdc.realm, HOST, server.address()).log_on("ann");
        let early = log_on();
        kdc.administer(&format!("cpw -randkey -e aes128-cts cifs/{HOST}"));
        let late = log_on();
        let words = ["reason=missing-key", "version 3 of the AES-128 key", "export the keytab again"];
        assert_refused(&server, REFUSED, &words, || late.smbclient("share", &[], "ls"));

        kdc.administer(&format!("ktadd -norandkey -k {} cifs/{HOST}", keytab.display()));
        late.round_trip("share", &[]);
        early.round_trip("share", &[]);

        // This leaves holes in the file.
        kdc.administer(&format!("ktremove -k {} cifs/{HOST} old", keytab.display()));
        assert_refused(&server, REFUSED, &["version 2 of the AES-256 key"], || {
            early.smbclient("share", &[], "ls")
        });
        fs::write(&keytab, "half written").unwrap();
        late.round_trip("share", &[]);
        server.expect_log("the keys stay as they were");
    });
}

#[test]
fn a_ticket_for_another_service_is_refused() {
    with_kdc(|kdc, site| {
        let keytab = site.path("nas.keytab");
        kdc.administer(&format!(
            "addprinc -randkey cifs/other.mit.test\naddprinc -randkey HTTP/{HOST}\nktadd -k {} HTTP/{HOST}",
            keytab.display()
        ));
        let server = site.serve_config(&config(""));
        let other = Visitor::new(&kdc.realm, "other.mit.test", server.address()).log_on("ann");
        let words = ["reason=other-service", "cifs/other.mit.test@MIT.TEST"];
        assert_refused(&server, REFUSED, &words, || other.smbclient("share", &[], "ls"));

        // The keytab has the web server's key too, and a ticket's name is not under its seal.
        let web = Visitor::new(&kdc.realm, HOST, server.address());
        web.tool("kinit ann").success();
        web.tool(&format!("kvno HTTP/{HOST}")).success();
        let mut cache = fs::read(web.cache()).unwrap();
        while let Some(at) = cache.windows(4).position(|it| it == b"HTTP") {
            cache[at..at + 4].copy_from_slice(b"cifs");
        }
        fs::write(web.cache(), cache).unwrap();
        assert_refused(&server, REFUSED, &["reason=bad-ticket"], || web.smbclient("share", &[], "ls"));
    });
}

fn is_login(direction: Direction, message: &[u8]) -> bool {
    direction == Direction::ToServer
        && Header::decode(message).is_ok_and(|it| it.command == semba_wire::smb2::Command::SessionSetup)
}

#[test]
fn an_altered_or_expired_ticket_and_a_wrong_pac_are_refused() {
    with_kdc(|kdc, site| {
        let (keytab, server) = (site.path("nas.keytab"), site.serve_config(&config("")));
        let log_on = |user| Visitor::new(&kdc.realm, HOST, server.address()).log_on(user);
        let refused = |visitor: Visitor<'_>, words| {
            assert_refused(&server, REFUSED, &[words], || visitor.smbclient("share", &[], "ls"));
        };
        // The forger's work is good where it breaks no rule.
        log_on("ann").forge(&keytab, "ends 3600").round_trip("share", &[]);
        refused(log_on("ann").forge(&keytab, "ends -301"), r#"user="ann@MIT.TEST" reason=expired-ticket"#);
        refused(log_on("bob").forge(&keytab, "moved ann"), "reason=bad-pac");

        let proxy = Proxy::changing(server.address(), |direction, message| {
            if is_login(direction, message) {
                message[400] ^= 1;
            }
        });
        refused(Visitor { server: proxy.address(), ..log_on("ann") }, "reason=bad-ticket");
    });
}

/// Sends a client's recorded messages again, and gives the status of the last reply.
fn replay(server: &Semba, messages: &[Vec<u8>]) -> NtStatus {
    let mut stream = TcpStream::connect(server.address()).unwrap();
    let statuses = messages.iter().map(|message| {
        let length = u32::try_from(message.len()).unwrap().to_be_bytes();
        stream.write_all(&[&length, &message[..]].concat()).unwrap();
        Header::decode(&read_frame(&mut stream).unwrap().1).unwrap().status
    });
    statuses.collect::<Vec<_>>().pop().unwrap()
}

#[test]
fn a_replayed_login_is_refused() {
    with_kdc(|kdc, site| {
        let server = site.serve_config(&config(""));
        let sent = Arc::new(Mutex::new(Vec::new()));
        let record = Arc::clone(&sent);
        let proxy = Proxy::changing(server.address(), move |direction, message| {
            if direction == Direction::ToServer {
                record.lock().unwrap().push(message.clone());
            }
        });
        Visitor::new(&kdc.realm, HOST, proxy.address()).log_on("ann").round_trip("share", &[]);
        let mut sent = sent.lock().unwrap().clone();
        sent.truncate(sent.iter().position(|it| is_login(Direction::ToServer, it)).unwrap() + 1);
        server.reload(&config(""));
        assert_eq!(replay(&server, &sent), NtStatus::LOGON_FAILURE);
        server.expect_log(r#"user="ann@MIT.TEST" reason=replay"#);
    });
}

#[test]
fn clock_skew_is_named_on_both_sides_and_has_a_setting() {
    with_kdc(|kdc, site| {
        let server = site.serve_config(&config(""));
        let ann = Visitor::new(&kdc.realm, HOST, server.address()).log_on("ann");
        // The cache starts with how far the KDC's clock is ahead, and a client goes by that.
        let mut cache = fs::read(ann.cache()).unwrap();
        assert_eq!(cache[..8], [5, 4, 0, 12, 0, 1, 0, 8]);
        cache[8..12].copy_from_slice(&1800_u32.to_be_bytes());
        fs::write(ann.cache(), cache).unwrap();
        let words = ["reason=clock-skew", "s ahead of this server's; set all three by NTP"];
        assert_refused(&server, "clocks of this machine and of the server", &words, || {
            ann.semba("ls @/share --kerberos")
        });
        server.reload(&config("clock_skew = \"1h\""));
        ann.semba("ls @/share --kerberos").success();
    });
}

#[test]
fn ntlm_can_be_turned_off_for_all_but_devices() {
    with_kdc(|kdc, site| {
        let server = site.serve_config(&config("ntlm = false"));
        let ann = Visitor::new(&kdc.realm, HOST, server.address()).log_on("ann");
        ann.round_trip("share", &[]);
        let ntlm =
            || semba_testkit::run(ann.command("ls @/share --user ann").env("SEMBA_PASSWORD", PASSWORD));
        assert_refused(&server, "takes only Kerberos", &["reason=ntlm-off"], ntlm);
        let by_smbclient = || server.smbclient().user("ann", PASSWORD).run("ls");
        assert!(!by_smbclient().succeeded());
        server.reload(&(config("ntlm = false") + OLD_DEVICES));
        by_smbclient().success();
    });
}

#[test]
fn an_expired_session_logs_in_again_and_keeps_its_files() {
    with_kdc(|kdc, site| {
        let (keytab, server) = (site.path("nas.keytab"), site.serve_config(&config("")));
        fs::write(server.share().join("open"), "still here").unwrap();
        let log_on = || Visitor::new(&kdc.realm, HOST, server.address()).log_on("ann");
        let (fresh, used) = (log_on(), server.site().path("cache"));
        let kerberos = Kerberos::new().config(kdc.realm.config()).cache(used.to_str().unwrap());
        let client = Client::new(Options::new().kerberos(kerberos).resolve(HOST, server.address().ip()));
        let url = format!("smb://{HOST}:{}/share", server.address().port()).parse().unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();

        // A ticket with seconds left of its allowance, and more of them if this machine is too slow for that.
        let opened = [4, 20, 100].into_iter().find_map(|left| {
            fs::copy(log_on().forge(&keytab, &format!("ends {}", left - 300)).cache(), &used).unwrap();
            runtime.block_on(async { client.connect(&url).await?.open("open").await }).ok()
        });
        let file = opened.unwrap();
        fs::copy(fresh.cache(), &used).unwrap();
        semba_testkit::wait_for("a second login", || {
            runtime.block_on(assert_still_open(&file));
            (server.log().matches("login accepted").count() > 1).then_some(())
        });
        runtime.block_on(assert_still_open(&file));
    });
}
