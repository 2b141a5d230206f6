//! Whole logins. The values that the fixtures share are those of [MS-NLMP] 4.2.1.

mod exchanges;
mod vectors;

use hex_literal::hex;
use semba_nt::{CodePage, FileTime};

use crate::{
    Acceptor, Challenge, Claim, Entropy, Identity, Initiator, Key, PasswordForm, Secrets, ServerNames, Step,
    Wrapping,
};

const CHALLENGE: Challenge = hex!("0123456789abcdef");

fn secrets(password: &str) -> Secrets {
    Secrets::from_password(password, CodePage::default())
}

fn identity(form: PasswordForm) -> Identity {
    Identity { user: "User".into(), domain: "Domain".into(), secrets: secrets("Password"), form }
}

fn entropy() -> Entropy {
    Entropy { now: FileTime(0), client_challenge: [0xAA; 8], session_key: Key::new([0x55; 16]) }
}

fn initiator(identity: Option<Identity>, wrapping: Wrapping) -> Initiator {
    Initiator {
        identity,
        wrapping,
        service: "cifs/Server".into(),
        code_page: CodePage::default(),
        entropy: entropy(),
    }
}

fn acceptor() -> Acceptor {
    let names =
        ServerNames { computer: "Server".into(), domain: "Domain".into(), code_page: CodePage::default() };
    Acceptor::new(names, CHALLENGE, FileTime(1))
}

fn reply_to(acceptor: &mut Acceptor, token: &[u8]) -> Vec<u8> {
    match acceptor.step(token).unwrap() {
        Step::Continue(reply) => reply,
        step => panic!("{step:?} came early"),
    }
}

fn claim_in(acceptor: &mut Acceptor, token: &[u8]) -> Claim {
    match acceptor.step(token).unwrap() {
        Step::Claim(claim) => *claim,
        step => panic!("{step:?} is no claim"),
    }
}
