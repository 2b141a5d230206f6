//! A member of Samba's Active Directory, from the join to the leave. A controller takes long to make, so
//! this is one test, in steps.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::process::Command;

use semba_client::{Client, Credentials, Options};
use semba_testkit::domain::Controller;
use semba_testkit::{Lan, Outcome, PASSWORD, Semba, Site, Smbclient, run, wait_for};
use serde_json::Value;

use super::{Visitor, assert_refused, assert_still_open, site};

const HOST: &str = "nas.corp.test";
const NOBODY: u32 = 65534;
/// A loaded machine must not look like a controller that is down.
const PATIENT: &str = "timeout = \"90s\"";

const PEOPLE: &str = r#"
for name in ["ann", "bob", "cleo", "dora"]:
    db.newuser(name, PASSWORD, givenname="Full", surname=name + "son")
db.newgroup("Staff")
db.newgroup("Büro Leute")
db.add_remove_group_members("Büro Leute", ["ann", "dora"])
db.add_remove_group_members("Staff", ["Büro Leute"])
db.disable_account("(sAMAccountName=dora)")
db.create_ou("OU=Servers,DC=corp,DC=test")
found = db.search(expression="(sAMAccountName=ann)", attrs=["objectSid"])[0]
print(db.schema_format_value("objectSid", found["objectSid"][0]).decode())
"#;

fn config(domain: &str) -> String {
    format!(
        r#"[server]
name = "nas"
run_as = "nobody"
[domain]
realm = "corp.test"
{domain}
[users.local]
password_env = "SEMBA_PASSWORD"
[users.cleo]
[shares.share]
path = "share"
write = ['@CORP\Staff', "local"]
read = ['corp.test\BOB']
[shares.office]
path = "share"
write = ['@CORP\Büro Leute', "cleo"]
[devices.old]
from = ["127.0.0.2"]
shares = ["*"]
oldest_dialect = "nt1"
passwords = "ntlmv1"
"#
    )
}

#[test]
fn a_member_from_join_to_leave() {
    let lan = Lan::new();
    let (first, second) = (lan.machine(1), lan.machine(2));
    let controller = Controller::start(&first);
    let anns_sid = controller.script(PEOPLE);
    second.enter(|| {
        // Started by root, it becomes another user and confines itself.
        let site = site();
        chown(site.path("share"), Some(NOBODY), Some(NOBODY)).unwrap();
        site.write_config(&config(PATIENT));
        let mut serve = controller.with_dns(&site.command(&["serve", "--config", "semba.toml"]));
        let member = Member { controller: &controller, server: site.start(&mut serve) };
        member.server.expect_log("running as nobody");

        logs_in_to_the_controllers_smbd(&controller, (first.address(), 445).into());
        member.joins();
        member.looks_up_more_names_than_fit_a_fragment();
        member.takes_tickets(&anns_sid);
        member.has_passwords_checked(&anns_sid);
        member.renews_its_password();
        member.fails_over_and_outlasts_its_controller();
        member.leaves();
    });
}

fn logs_in_to_the_controllers_smbd(controller: &Controller, address: std::net::SocketAddr) {
    let ann = Visitor::new(&controller.realm, "dc.corp.test", address);
    ann.tool("kinit ann").success();
    for flags in ["--signing required", "--encrypt"] {
        assert!(ann.semba(&format!("ls @/sysvol --kerberos {flags}")).success().contains("corp.test"));
    }
}

struct Member<'a> {
    controller: &'a Controller,
    server: Semba,
}

impl Member<'_> {
    fn domain_command(&self, site: &Site, line: &str) -> Command {
        let mut command = site.command(&["domain"]);
        self.controller.with_dns(command.args(line.split(' ')).args(["--config", "semba.toml"]))
    }

    fn domain(&self, line: &str) -> Outcome {
        run(&mut self.domain_command(self.server.site(), line))
    }

    fn visitor(&self, user: &str) -> Visitor<'_> {
        Visitor::new(&self.controller.realm, HOST, self.server.address()).log_on(user)
    }

    fn ntlm(&self, user: &str) -> Smbclient {
        self.server.smbclient().user(user, PASSWORD)
    }

    fn account(&self) -> String {
        self.controller.script("print(*[it.dn for it in db.search(expression='(sAMAccountName=NAS$)')])")
    }

    fn stored(&self) -> Value {
        serde_json::from_slice(&fs::read(self.server.site().path("state/domain.json")).unwrap()).unwrap()
    }

    /// Has the running server take a changed membership.
    fn store(&self, change: impl FnOnce(&mut Value)) {
        let (site, mut stored) = (self.server.site(), self.stored());
        change(&mut stored);
        let draft = site.write("state/draft", stored.to_string());
        chown(&draft, Some(NOBODY), None).unwrap();
        fs::rename(draft, site.path("state/domain.json")).unwrap();
    }

    fn joins(&self) {
        self.server.expect_log("no user of CORP.TEST can log in yet");
        let wrong = run(self
            .domain_command(self.server.site(), "join --user Administrator")
            .env("SEMBA_PASSWORD", "wrong"));
        wrong.failure("the password or the key is wrong");
        self.domain("join --user bob").failure("name an administrator");
        self.domain("join --user Administrator --ou OU=Nowhere,DC=corp,DC=test").failure("no such place");
        self.domain(r"join --user CORP\Administrator --ou OU=Servers,DC=corp,DC=test").success();
        assert_eq!(self.account(), "CN=NAS,OU=Servers,DC=corp,DC=test");

        let status = self.domain("status").success();
        for words in [r"as CORP\NAS$", "controller  dc.corp.test", r"CORP\Büro Leute is S-1-5-21-"] {
            assert!(status.contains(words), "{status}");
        }
        for file in ["state/domain.json", "state/domain.keytab"] {
            let metadata = self.server.site().path(file).metadata().unwrap();
            assert_eq!((metadata.mode() & 0o777, metadata.uid()), (0o600, NOBODY));
        }
        self.assert_keytab_is_good();

        let other = site();
        for (name, words) in [("nas", "is another machine's"), ("dc", "is no member's account")] {
            other.write_config(&config(PATIENT).replace("\"nas\"", &format!("{name:?}")));
            run(&mut self.domain_command(&other, "join --user Administrator")).failure(words);
        }
    }

    fn looks_up_more_names_than_fit_a_fragment(&self) {
        let names: Vec<_> = (0..300).map(|number| format!(r"'@CORP\Gone {number}'")).collect();
        let list = format!("read = [{}, ", names.join(", "));
        self.server.site().write_config(&config(PATIENT).replace("read = [", &list));
        let status = self.domain("status");
        status.failure(r"the domain has no user or group CORP\Gone 0");
        assert!(status.text().contains(r"CORP\Staff is S-1-5-21-"), "{status:?}");
        self.server.site().write_config(&config(PATIENT));
    }

    /// MIT's tools can log in with it, and open a ticket with it.
    fn assert_keytab_is_good(&self) {
        let (machine, keytab) = (self.visitor("ann"), self.server.site().path("state/domain.keytab"));
        machine.tool(&format!("kvno -k {} cifs/{HOST}", keytab.display())).success();
        machine.tool(&format!("kinit -k -t {} NAS$", keytab.display())).success();
    }

    fn takes_tickets(&self, anns_sid: &str) {
        // Ann is in Staff through another group.
        let ann = self.visitor("ann");
        ann.round_trip("share", &["--client-protection=sign"]);
        ann.round_trip("office", &["--client-protection=encrypt"]);
        self.server.expect_log(r#"user="CORP\\ann" password=kerberos"#);
        let descriptor = ann.smbclient("share", &[], "showacls; ls file").success();
        assert!(descriptor.contains(anns_sid), "{anns_sid} should own the file: {descriptor}");

        let bob = self.visitor("bob");
        bob.semba("ls @/share --kerberos").success();
        bob.semba("mkdir @/share/new --kerberos").failure("ACCESS_DENIED");
        bob.smbclient("office", &[], "ls").failure("ACCESS_DENIED");
        self.visitor("cleo").round_trip("office", &[]);
        self.server.expect_log(r#"user="cleo" password=kerberos"#);
        bob.tool("kinit dora").failure("revoked");

        // Only the signature covers the full name.
        let forged = self.visitor("bob").forge(&self.server.site().path("state/domain.keytab"), "pac bobson");
        assert_refused(&self.server, "LOGON_FAILURE", &["reason=bad-pac"], || {
            forged.smbclient("share", &[], "ls")
        });

        // Our client finds the KDC in DNS.
        let mut client = ann.command("ls @/office --kerberos --encrypt --user ann@corp.test");
        client.env("KRB5_CONFIG", "/dev/null").env("SEMBA_PASSWORD", PASSWORD);
        run(&mut self.controller.with_dns(&client)).success();
    }

    fn has_passwords_checked(&self, anns_sid: &str) {
        for (user, protection) in [(r"CORP\ann", "sign"), ("ann@corp.test", "encrypt"), (r"corp\ANN", "sign")]
        {
            self.ntlm(user).argument(&format!("--client-protection={protection}")).round_trip("file", 70_000);
        }
        self.server.expect_log(r#"user="CORP\\ann" password=ntlmv2"#);
        let mut rpcclient = Command::new("rpcclient");
        rpcclient.args([
            "--configfile=/dev/null",
            "--use-kerberos=off",
            "--user",
            &format!(r"CORP\ann%{PASSWORD}"),
        ]);
        rpcclient.args(["--port", &self.server.address().port().to_string(), "127.0.0.1", "--command"]);
        let names = run(rpcclient.arg(format!(r"lookupsids {anns_sid}; lookupnames CORP\\Staff"))).success();
        assert!(names.contains(r" CORP\ann (1)") && names.contains(r"CORP\Staff S-1-5-21-"), "{names}");
        self.ntlm(r"CORP\bob").share("office").run("ls").failure("ACCESS_DENIED");
        self.ntlm(r"CORP\cleo").share("office").round_trip("file", 10);
        let refused = |client: Smbclient, answer, reason| {
            assert_refused(&self.server, answer, &[reason], || client.run("ls"));
        };
        refused(self.ntlm(r"CORP\dora"), "ACCOUNT_DISABLED", "reason=disabled");
        refused(self.ntlm(r"CORP\ann").user(r"CORP\ann", "wrong"), "LOGON_FAILURE", "reason=wrong-password");
        refused(self.ntlm(r"CORP\local"), "LOGON_FAILURE", "reason=unknown-user");
        refused(self.ntlm(r"CORP\ann").option("client ntlmv2 auth", "no"), "LOGON_FAILURE", "ntlmv1");

        let device = semba_testkit::Proxy::from_address([127, 0, 0, 2].into(), self.server.address());
        let old = |user| {
            Smbclient::new(device.address())
                .user(user, PASSWORD)
                .dialect("NT1")
                .argument("--client-protection=sign")
        };
        for (spnego, v2) in [("yes", "yes"), ("yes", "no"), ("no", "no")] {
            old(r"CORP\ann")
                .option("client use spnego", spnego)
                .option("client ntlmv2 auth", v2)
                .round_trip("file", 10);
        }
        old(r"CORP\local").run("ls").success();
    }

    fn renews_its_password(&self) {
        let (early, before) = (self.visitor("ann"), self.stored());
        self.store(|stored| stored["changed"] = 0.into());
        self.server.expect_log("machine password renewed");
        let after = self.stored();
        assert_eq!((&after["passwords"][1], &after["pending"]), (&before["passwords"][0], &Value::Null));
        for visitor in [early, self.visitor("ann")] {
            visitor.round_trip("share", &[]);
        }
        self.ntlm(r"CORP\ann").run("ls").success();
        self.assert_keytab_is_good();

        // As a crash leaves it, just before the controller has heard of the new password and just after.
        let unheard = serde_json::json!({"text": "Not-yet-known-to-the-controller-1", "key_version": 99});
        self.store(|stored| stored["pending"] = unheard.clone());
        wait_for("a pending password to be set", || (self.stored()["passwords"][0] == unheard).then_some(()));
        self.store(|stored| stored["pending"] = stored["passwords"].as_array_mut().unwrap().remove(0));
        wait_for("a pending password to be kept", || {
            (self.stored()["passwords"][0] == unheard).then_some(())
        });
        self.visitor("ann").round_trip("share", &[]);

        // Another machine takes the account. A controller honours the old password for a while, so drop it.
        let other = site();
        other.write_config(&config(PATIENT));
        run(&mut self.domain_command(&other, "join --user Administrator --replace")).success();
        self.store(|stored| stored["passwords"] = serde_json::json!([{"text": "lost", "key_version": 1}]));
        let words = ["reason=no-trust", "run `semba domain join` again"];
        assert_refused(&self.server, "TRUSTED_RELATIONSHIP", &words, || self.ntlm(r"CORP\ann").run("ls"));
        // An administrator's tickets do as well as a password.
        let administrator = Visitor::new(&self.controller.realm, HOST, self.server.address());
        administrator.tool("kinit Administrator").success();
        run(self
            .controller
            .realm
            .prepare(&mut self.domain_command(self.server.site(), "join"), &administrator.cache()))
        .success();
        self.ntlm(r"CORP\ann").run("ls").success();
        let password = self.stored()["passwords"][0]["text"].as_str().unwrap().to_owned();
        assert!(!self.server.log().contains(&password) && !self.server.log().contains(PASSWORD));
    }

    fn fails_over_and_outlasts_its_controller(&self) {
        // Nothing listens on the first.
        let listed = r#"controllers = ["10.77.0.2", "10.77.0.1"]"#;
        let news = self.server.reload(&config(&format!("{listed}\n{PATIENT}")));
        assert!(!news.contains("not reloaded") && !news.contains("restart"), "{news}");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let client =
            Client::new(Options::new().credentials(Credentials::new(r"CORP\ann").with_password(PASSWORD)));
        let url = format!("smb://{}/share", self.server.address()).parse().unwrap();
        fs::write(self.server.share().join("open"), "still here").unwrap();
        let file = runtime.block_on(async { client.connect(&url).await?.open("open").await }).unwrap();
        let ann = self.visitor("ann");

        // While one login waits, all else goes on.
        self.controller.freeze();
        std::thread::scope(|scope| {
            let waiting = scope.spawn(|| self.ntlm(r"CORP\bob").run("ls"));
            self.ntlm("local").round_trip("file", 10);
            ann.round_trip("share", &[]);
            runtime.block_on(assert_still_open(&file));
            self.controller.thaw();
            waiting.join().unwrap().success();
        });

        self.server.reload(&config(&format!("{listed}\ntimeout = \"1s\"")));
        self.controller.freeze();
        let words = ["reason=no-controller", "no controller of CORP.TEST answers", "semba domain status"];
        assert_refused(&self.server, "NO_LOGON_SERVERS", &words, || self.ntlm(r"CORP\ann").run("ls"));
        self.domain("status").failure("no controller of CORP.TEST answers");
        runtime.block_on(assert_still_open(&file));

        // Another start, with no controller to ask, still knows the groups.
        let restarted = site();
        chown(restarted.path("share"), Some(NOBODY), None).unwrap();
        restarted.folder("state");
        for name in ["state/domain.json", "state/domain-names.json"] {
            fs::copy(self.server.site().path(name), restarted.path(name)).unwrap();
        }
        let restarted = restarted.serve_config(&config(r#"controllers = ["10.77.0.2"]"#));
        Visitor { server: restarted.address(), ..ann }.round_trip("share", &[]);

        self.controller.thaw();
        self.server.reload(&config(PATIENT));
        wait_for("the controller to be used again", || {
            self.ntlm(r"CORP\ann").run("ls").succeeded().then_some(())
        });
    }

    fn leaves(&self) {
        let ann = self.visitor("ann");
        self.domain("leave --user bob").failure("--local leaves without deleting the account");
        self.domain("leave --user Administrator").success();
        assert_eq!(self.account(), "");
        assert!(!self.server.site().path("state/domain.keytab").exists());
        assert!(!ann.smbclient("share", &[], "ls").succeeded());
        self.ntlm(r"CORP\ann").run("ls").failure("LOGON_FAILURE");
        self.ntlm("local").run("ls").success();
    }
}
