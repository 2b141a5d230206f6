//! Every kind of server and address, against every dialect, password form and choice of signing.

use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use semba_auth::PasswordForm::{self, Lm, NtlmV1, NtlmV2, Plaintext};
use semba_nt::Dialect::{self, Core, Lanman1, Lanman2, Nt1, Smb202, Smb210, Smb300, Smb311};
use semba_testkit::{PASSWORD, Proxy, Semba, Smbclient, USER};

use super::handshake::{Form, Handshake, NT1};
use super::{BASE, BINARY, peer, serve};

const DEVICES: &str = r#"
[devices]
scanner = { from = ["127.1.0.0/16"], shares = ["share"], oldest_dialect = "nt1", passwords = "ntlmv1" }
dos = { from = ["127.1.2.0/24"], shares = ["share"], oldest_dialect = "lanman1", passwords = "lm" }
lathe = { from = ["127.1.3.0/24"], shares = ["share"], oldest_dialect = "lanman2", passwords = "plaintext" }
xp = { from = ["127.1.4.0/24"], shares = ["share"], oldest_dialect = "nt1", signing = "required" }
"#;

/// A range of addresses on a server, and what it is designed to get.
#[derive(Debug)]
struct Profile {
    server: SocketAddr,
    range: [u8; 3],
    oldest: Dialect,
    weakest: PasswordForm,
    must_sign: bool,
}

#[derive(Clone, Copy, Debug)]
struct Cell {
    dialect: Dialect,
    form: PasswordForm,
    /// The form travels in tokens, and not in the password fields of SMB1.
    extended: bool,
    signs: bool,
}

impl Profile {
    fn admits(&self, cell: Cell) -> bool {
        // Where plaintext is allowed, the password fields get no challenge to answer.
        let has_challenge = cell.extended || self.weakest > Plaintext;
        cell.dialect >= self.oldest
            && cell.form >= self.weakest
            && (has_challenge || cell.form == Plaintext)
            && (cell.signs || !self.must_sign)
    }
}

/// Tries each cell against each profile, every time from a new address so that no delay builds up.
fn run<T: Debug + Sync>(
    cells: &[(Cell, T)],
    attempt: impl Fn(IpAddr, SocketAddr, Cell, &T) -> Result<(), String> + Sync,
) {
    let servers = [
        Semba::serve(BINARY, &[]),
        Semba::serve(BINARY, &["--legacy"]),
        serve(&format!("[server]\nlockout = {{ attempts = 0 }}\n{BASE}{DEVICES}")),
    ];
    let [default, legacy, configured] = servers.each_ref().map(Semba::address);
    let profiles = [
        (default, [127, 1, 1], Smb202, NtlmV2, true),
        (legacy, [127, 1, 1], Core, Lm, false),
        (configured, [127, 1, 1], Nt1, NtlmV1, false),
        (configured, [127, 1, 2], Lanman1, Lm, false),
        (configured, [127, 1, 3], Lanman2, Plaintext, false),
        (configured, [127, 1, 4], Nt1, NtlmV2, true),
        (configured, [127, 2, 0], Smb202, NtlmV2, true),
    ];
    let surprises = |(server, range, oldest, weakest, must_sign)| {
        let profile = Profile { server, range, oldest, weakest, must_sign };
        let surprise = |(host, (cell, detail)): (u8, &(Cell, T))| {
            let [a, b, c] = profile.range;
            let outcome = attempt(Ipv4Addr::new(a, b, c, host).into(), profile.server, *cell, detail);
            (outcome.is_ok() != profile.admits(*cell))
                .then(|| format!("{profile:?} {cell:?} {detail:?}: {outcome:?}"))
        };
        (1..).zip(cells).filter_map(surprise).collect::<Vec<_>>()
    };
    let surprises = std::thread::scope(|scope| {
        profiles
            .map(|profile| scope.spawn(move || surprises(profile)))
            .map(|thread| thread.join().unwrap())
            .concat()
    });
    assert!(surprises.is_empty(), "{}", surprises.join("\n"));
}

#[test]
fn raw_messages() {
    let forms = [
        (Form::Plaintext, Plaintext),
        (Form::UnicodePlaintext, Plaintext),
        (Form::Lm, Lm),
        (Form::NtlmV1, NtlmV1),
        (Form::LmV2, NtlmV2),
        (Form::NtlmV2, NtlmV2),
    ];
    let mut cells = Vec::new();
    for (dialect, name) in [(Lanman1, "LANMAN1.0"), (Lanman2, "LM1.2X002"), (Nt1, NT1)] {
        for (fields, form) in forms {
            let cell = |signs| (Cell { dialect, form, extended: false, signs }, (name, fields));
            let has_two_fields = matches!(fields, Form::UnicodePlaintext | Form::NtlmV2);
            cells.extend((dialect == Nt1 || !has_two_fields).then(|| cell(false)));
            cells.extend(
                (dialect == Nt1 && matches!(fields, Form::NtlmV1 | Form::NtlmV2)).then(|| cell(true)),
            );
        }
    }
    run(&cells, |source, server, cell, &(name, fields)| {
        let mut client = Handshake::negotiate(source, server, &[name]).ok_or("no dialect")?;
        let login = if cell.signs {
            client
                .log_in_signed(USER, PASSWORD, fields)
                .map(|signed| assert!(signed, "{cell:?} is not signed"))
        } else {
            client.log_in(USER, PASSWORD, fields)
        };
        login.and_then(|()| client.connect()).map(drop).map_err(|status| status.to_string())
    });
}

#[test]
fn smbclient() {
    const V1: &str = "client ntlmv2 auth=no";
    const V1_PLAIN: &str = "ntlmssp_client:ntlm2=no";
    const FIELDS: &str = "client use spnego=no";
    const LM: &str = "client lanman auth=yes";
    let cell = |dialect, form, extended, signs| Cell { dialect, form, extended, signs };
    let mut cells = vec![
        (cell(Lanman1, Lm, false, false), ("LANMAN1", vec![V1, LM])),
        (cell(Lanman2, Lm, false, false), ("LANMAN2", vec![V1, LM])),
        (cell(Nt1, NtlmV1, true, true), ("NT1", vec![V1, V1_PLAIN])),
    ];
    for signs in [false, true] {
        cells.push((cell(Nt1, NtlmV1, false, signs), ("NT1", vec![V1, FIELDS])));
        cells.push((cell(Nt1, NtlmV1, true, signs), ("NT1", vec![V1])));
        cells.push((cell(Nt1, NtlmV2, true, signs), ("NT1", vec![])));
    }
    // On these dialects smbclient signs whenever the server wants it to.
    for (dialect, name) in [(Smb202, "SMB2_02"), (Smb311, "SMB3_11")] {
        cells.push((cell(dialect, NtlmV1, true, true), (name, vec![V1])));
        cells.push((cell(dialect, NtlmV2, true, true), (name, vec![])));
    }
    run(&cells, |source, server, cell, (name, options)| {
        let proxy = Proxy::from_address(source, server);
        let client = Smbclient::new(proxy.address()).dialect(name);
        let client = client.option("client signing", if cell.signs { "required" } else { "disabled" });
        let client =
            options.iter().fold(client, |client, option| client.argument(&format!("--option={option}")));
        let outcome = client.run("ls");
        if outcome.succeeded() { Ok(()) } else { Err(outcome.text()) }
    });
}

#[test]
fn impacket() {
    let mut cells = Vec::new();
    for (dialect, form) in
        [(Nt1, NtlmV2), (Nt1, NtlmV1), (Smb210, NtlmV2), (Smb210, NtlmV1), (Smb300, NtlmV2)]
    {
        cells.extend([false, true].map(|signs| (Cell { dialect, form, extended: true, signs }, ())));
    }
    run(&cells, |source, server, cell, ()| {
        let proxy = Proxy::from_address(source, server);
        let signing = if cell.signs { "signed" } else { "unsigned" };
        let outcome = peer(proxy.address(), &[cell.dialect.name(), "cell", cell.form.name(), signing]);
        if outcome.succeeded() {
            Ok(())
        } else {
            Err(outcome.stderr.lines().last().unwrap_or_default().to_owned())
        }
    });
}

/// These dialects have no user login: they need a share that is open to guests, or an entry.
#[test]
fn core_dialects() {
    let entry = "[devices.old]\nfrom = [\"127.1.1.1\"]\nshares = [\"*\"]\noldest_dialect = \"core\"\nuser = \"tester\"";
    let configured = serve(&format!("{BASE}{entry}"));
    for (server, source, admitted) in [
        (&Semba::serve(BINARY, &[]), [127, 1, 1, 1], false),
        (&Semba::serve(BINARY, &["--guest"]), [127, 1, 1, 1], false),
        (&Semba::serve(BINARY, &["--legacy"]), [127, 1, 1, 1], false),
        (&Semba::serve(BINARY, &["--legacy", "--guest"]), [127, 1, 1, 1], true),
        (&configured, [127, 1, 1, 1], true),
        (&configured, [127, 1, 1, 2], false),
    ] {
        let proxy = Proxy::from_address(source.into(), server.address());
        for dialect in ["CORE", "COREPLUS"] {
            let outcome = Smbclient::new(proxy.address()).dialect(dialect).user("", "").run("ls");
            assert_eq!(outcome.succeeded(), admitted, "{outcome:?}");
        }
        assert_eq!(server.log().contains("client refused"), !admitted);
    }
}
