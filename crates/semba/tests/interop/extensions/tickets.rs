//! Logins and renewals of one leg, with tickets from MIT's KDC.

use std::net::Ipv4Addr;

use semba_client::{Client, Dialect, Kerberos, Options};
use semba_testkit::domain::Kdc;
use semba_testkit::{Direction, Lan, PASSWORD, Proxy, SHARE, Site, USER};
use semba_wire::smb1::Command as C;

use super::{BINARY, DEVICE, TABLE, config, headers};

const HOST: &str = "nas.mit.test";
const DOMAIN: &str = "[domain]\nrealm = 'mit.test'\nkeytab = 'nas.keytab'\n";

#[test]
fn a_ticket_takes_no_more_round_trips_than_ever_and_renews_in_one() {
    let lan = Lan::new();
    lan.machine(1).enter(|| {
        let site = Site::new(BINARY);
        let (keytab, cache) = (site.path("nas.keytab"), site.path("cache"));
        let kdc = Kdc::start(&format!(
            "addprinc -pw {PASSWORD} {USER}\naddprinc -randkey cifs/{HOST}\nktadd -k {} cifs/{HOST}",
            keytab.display()
        ));
        kdc.realm.tool(&cache, &format!("kinit {USER}")).success();
        site.write("secret", PASSWORD);
        let server = site.serve_config(&config(&[TABLE, DEVICE, DOMAIN]));
        let kerberos = Kerberos::new().config(kdc.realm.config()).cache(cache.to_str().unwrap());
        let options = Options::new().kerberos(kerberos).resolve(HOST, Ipv4Addr::LOCALHOST.into());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();

        for (options, login, renewal) in [
            (
                options.clone().dialect(Dialect::Nt1),
                [C::NEGOTIATE, C::SESSION_SETUP_ANDX],
                C::SESSION_SETUP_ANDX,
            ),
            (
                options.cifs_extensions(true),
                [C::SESSION_REQUEST_ANDX, C::SESSION_SETUP2_ANDX],
                C::SECURITY_SETUP_ANDX,
            ),
        ] {
            let proxy = Proxy::start(server.address());
            let url = format!("smb://{HOST}:{}/{SHARE}", proxy.address().port()).parse().unwrap();
            runtime.block_on(async {
                let share = Client::new(options).connect(&url).await.unwrap();
                assert!(share.protection().await.unwrap().signed);
                let file = share.create("file").await.unwrap();
                share.renew_login().await.unwrap();
                file.write_all_at(b"after", 0).await.unwrap();
                file.close().await.unwrap();
            });
            let sent: Vec<_> = headers(&proxy, Direction::ToServer).iter().map(|it| it.command).collect();
            let rest = [C::TREE_CONNECT_ANDX, C::NT_CREATE_ANDX, renewal, C::WRITE_ANDX, C::CLOSE];
            assert_eq!(sent, [&login[..], &rest].concat());
        }
    });
}
