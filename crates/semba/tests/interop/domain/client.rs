//! Our client with MIT's KDC, against smbd.

use std::env::join_paths;
use std::fs;

use semba_testkit::domain::Kdc;
use semba_testkit::{Direction, PASSWORD, Proxy, Smbd, pattern, run};
use semba_wire::smb2::{Command, Header};

use super::{HOST, Visitor, with_kdc};

#[test]
fn logs_in_to_smbd_with_a_cache_a_password_and_a_keytab() {
    with_kdc(|kdc, site| {
        // smbd wants a Unix account behind the user, and takes a PAC only from Active Directory.
        let user_keytab = site.path("user.keytab");
        kdc.administer(&format!(
            "modprinc +no_auth_data_required cifs/{HOST}\naddprinc -pw {PASSWORD} +requires_preauth nobody\n\
             ktadd -norandkey -k {} nobody",
            user_keytab.display()
        ));
        let smbd = Smbd::with(&format!(
            "realm = {}\nkerberos method = dedicated keytab\ndedicated keytab file = {}\nserver signing = mandatory",
            Kdc::REALM,
            site.path("nas.keytab").display()
        ));
        let user = Visitor::new(&kdc.realm, HOST, smbd.address());
        user.home.write("sent", pattern(70_000));
        let with_password = |line| run(user.command(line).env("SEMBA_PASSWORD", PASSWORD));
        with_password("put sent @/share/file --kerberos --user nobody").success();
        assert_eq!(fs::read(smbd.share().join("file")).unwrap(), pattern(70_000));
        with_password("ls @/share --kerberos --user nobody@mit.test").success();
        user.semba(&format!("ls @/share --keytab {}", user_keytab.display())).success();

        user.tool("kinit nobody").success();
        for flags in
            ["--dialect nt1", "--dialect 2.1", "--dialect 3.0.2 --encrypt", "--dialect 3.1.1", "--encrypt"]
        {
            assert_eq!(
                user.semba(&format!("cat @/share/file --kerberos {flags}")).stdout,
                pattern(70_000),
                "{flags}"
            );
        }
        let only_256 = Smbd::with(&format!(
            "realm = {}\nkerberos method = dedicated keytab\ndedicated keytab file = {}\n\
             server smb3 encryption algorithms = AES-256-GCM",
            Kdc::REALM,
            site.path("nas.keytab").display()
        ));
        Visitor { server: only_256.address(), ..user }.semba("ls @/share --kerberos --encrypt").success();
    });
}

#[test]
fn a_user_of_a_trusted_realm_gets_there_and_is_never_a_local_user() {
    with_kdc(|kdc, site| {
        let trust = "addprinc -pw shared krbtgt/MIT.TEST@FAR.TEST";
        kdc.administer(trust);
        let people = format!("{trust}\naddprinc -pw {PASSWORD} ann");
        let far = Kdc::start_realm("FAR.TEST", [127, 0, 0, 2].into(), "near.mit.test = MIT.TEST", &people);
        kdc.administer(&format!(
            "addprinc -randkey cifs/near.mit.test\nktadd -k {} cifs/near.mit.test",
            site.path("nas.keytab").display()
        ));
        let server = site.serve_config(
            "[domain]\nrealm = \"MIT.TEST\"\nkeytab = \"nas.keytab\"\n[users.ann]\n\
             [shares.share]\npath = \"share\"\nwrite = [\"ann\"]\nread = ['FAR.TEST\\ann']",
        );
        let attempt = |host, map: &str, line| {
            let ann = Visitor::new(&far.realm, host, server.address());
            let map = ann.home.write("map.conf", format!("[domain_realm]\n{map}"));
            let files = join_paths([far.realm.config(), kdc.realm.config(), &map]).unwrap();
            run(ann
                .command(line)
                .args(["--kerberos", "--user=ann"])
                .env("KRB5_CONFIG", files)
                .env("SEMBA_PASSWORD", PASSWORD))
        };
        attempt(HOST, "", "ls @/share").failure("does not know the service");
        attempt(HOST, ".mit.test = MIT.TEST", "ls @/share").success();
        // Only the user's KDC knows the realm of this name, and refers the client.
        attempt("near.mit.test", "", "ls @/share").success();
        attempt("near.mit.test", "", "mkdir @/share/new").failure("ACCESS_DENIED");
    });
}

#[test]
fn says_what_is_wrong_and_what_to_do() {
    with_kdc(|kdc, site| {
        let keytab = site.path("nas.keytab");
        let server = site.serve_config(
            "[domain]\nrealm = \"MIT.TEST\"\nkeytab = \"nas.keytab\"\n[shares.share]\npath = \"share\"\nread = [\"guest\"]",
        );
        let user = Visitor::new(&kdc.realm, HOST, server.address());
        let with_password = |name: &str, password: &str| {
            let outcome = run(user
                .command(&format!("ls @/share --kerberos --user {name}"))
                .env("SEMBA_PASSWORD", password));
            assert!(!outcome.text().contains(password));
            outcome
        };
        user.semba("ls @/share --kerberos").failure("there is no ticket cache");
        // The KDC tests the one password, and the client the other.
        for name in ["ann", "bob"] {
            with_password(name, PASSWORD).success();
            with_password(name, "not-this-one")
                .failure(&format!("{name}@MIT.TEST: the password or the key is wrong"));
        }
        with_password("eve", PASSWORD).failure("does not know the user");
        with_password("ann@ELSEWHERE.TEST", PASSWORD)
            .failure("no KDC of ELSEWHERE.TEST answers (none is listed)");

        user.tool("kinit ann").success();
        user.semba("ls @/share --kerberos --user bob").failure("is of ann@MIT.TEST, and not of bob");
        user.semba("ls @/share --keytab cache").failure("it is a ticket cache, and not a keytab");
        user.semba(&format!("ls @/share --keytab {} --user ann", keytab.display()))
            .failure("has no AES key of ann");
        run(user.command("ls @/share --kerberos").env("KRB5CCNAME", "KCM:")).failure("set KRB5CCNAME=FILE:");

        // The first KDC is down.
        let text = fs::read_to_string(kdc.realm.config())
            .unwrap()
            .replace("kdc = 127", "kdc = 127.0.0.1:1\nkdc = 127");
        run(user.command("ls @/share --kerberos").env("KRB5_CONFIG", user.home.write("two.conf", text)))
            .success();

        let whole = fs::read(user.cache()).unwrap();
        let stranger = Visitor { host: "unknown.mit.test".to_owned(), ..user };
        stranger.semba("ls @/share --kerberos").failure("no ticket for cifs/unknown.mit.test@MIT.TEST");
        fs::write(stranger.cache(), &whole[..whole.len() - 9]).unwrap();
        stranger.semba("ls @/share --kerberos").failure("it is cut short or damaged; run kinit");
    });
}

#[test]
fn a_server_that_does_not_prove_itself_is_refused() {
    with_kdc(|kdc, site| {
        let server = site.serve_config(
            "[server]\nsigning = \"offered\"\n[domain]\nrealm = \"MIT.TEST\"\nkeytab = \"nas.keytab\"\n\
             [shares.share]\npath = \"share\"\nread = [\"guest\"]",
        );
        let proxy = Proxy::changing(server.address(), |direction, message| {
            if direction == Direction::ToClient
                && Header::decode(message).unwrap().command == Command::SessionSetup
            {
                *message.last_mut().unwrap() ^= 1;
            }
        });
        // Nothing else protects this login.
        let line = "ls @/share --kerberos --dialect 2.1 --signing offered";
        let ann = Visitor::new(&kdc.realm, HOST, server.address()).log_on("ann");
        ann.semba(line).success();
        Visitor { server: proxy.address(), ..ann }
            .semba(line)
            .failure("Kerberos message was changed or forged");
    });
}
