//! The values of [MS-NLMP] 4.2. Those for signatures are beside their code, and those for LM session
//! keys in NTLMSSP do not apply, since neither side agrees to such keys.

use super::*;
use crate::ntlmssp::Flags;
use crate::ntlmssp::message::{AuthenticateMessage, NegotiateMessage};
use crate::response::v2_hash;

#[test]
fn hashes() {
    let Secrets { nt, lm } = secrets("Password");
    assert_eq!(lm.unwrap().as_bytes(), &hex!("e52cac67419a9a224a3b108f3fa6cb6d"));
    assert_eq!(nt.as_bytes(), &hex!("a4f49c406510bdcab6824ee7c30fd852"));
    let v2 = v2_hash(&nt, &"User".into(), &"Domain".into());
    assert_eq!(v2.as_bytes(), &hex!("0c868a403bfd7a93a3001ef22ef02e3f"));
}

#[test]
fn lm_and_ntlmv1_in_password_fields() {
    let fields = identity(PasswordForm::Lm).password_fields(CHALLENGE, &entropy());
    assert_eq!(fields.oem, hex!("98def7b87f88aa5dafe2df779688a172def11c7d5ccdef13"));
    assert_eq!(fields.unicode, hex!("67c43011f30298a2ad35ece64f16331c44bdbed927841f94"));
    assert_eq!(fields.session_key.as_bytes(), &hex!("d87262b0cde4b1cb7499becccdf10784"));
}

/// Our initiator must give the same responses and encrypted key, and our acceptor must take the example's.
fn check(form: PasswordForm, challenge: &[u8], authenticate: &[u8], session_key: [u8; 16]) {
    let proof = |bytes| {
        let message = AuthenticateMessage::decode(bytes, Flags::all()).unwrap();
        [message.lm_response, message.nt_response, message.domain, message.user, message.encrypted_key]
    };
    let (ours, completion) = initiator(Some(identity(form)), Wrapping::Bare).answer(challenge).unwrap();
    assert_eq!(proof(&ours), proof(authenticate));
    assert_eq!(completion.finish(&[]).unwrap().unwrap().as_bytes(), &session_key);

    let mut acceptor = acceptor();
    reply_to(&mut acceptor, &NegotiateMessage { flags: Flags::all() }.encode().unwrap());
    let verified = claim_in(&mut acceptor, authenticate).verify(&secrets("Password"), form).unwrap();
    assert_eq!(verified.session_key.as_bytes(), &session_key);
}

/// [MS-NLMP] 4.2.2.3.
#[test]
fn ntlmv1() {
    let challenge = hex!(
        "4e544c4d53535000020000000c000c0038000000338202e20123456789abcdef00000000000000000000000000000000"
        "060070170000000f530065007200760065007200"
    );
    let authenticate = hex!(
        "4e544c4d5353500003000000180018006c00000018001800840000000c000c0048000000080008005400000010001000"
        "5c000000100010009c000000358280e20501280a0000000f44006f006d00610069006e00550073006500720043004f00"
        "4d005000550054004500520098def7b87f88aa5dafe2df779688a172def11c7d5ccdef1367c43011f30298a2ad35ece6"
        "4f16331c44bdbed927841f94518822b1b3f350c8958682ecbb3e3cb7"
    );
    check(PasswordForm::Lm, &challenge, &authenticate, [0x55; 16]);
}

/// [MS-NLMP] 4.2.3.3.
#[test]
fn ntlmv1_with_a_client_challenge() {
    let challenge = hex!(
        "4e544c4d53535000020000000c000c003800000033820a820123456789abcdef00000000000000000000000000000000"
        "060070170000000f530065007200760065007200"
    );
    let authenticate = hex!(
        "4e544c4d5353500003000000180018006c00000018001800840000000c000c0048000000080008005400000010001000"
        "5c000000000000009c000000358208820501280a0000000f44006f006d00610069006e00550073006500720043004f00"
        "4d0050005500540045005200aaaaaaaaaaaaaaaa000000000000000000000000000000007537f803ae367128ca458204"
        "bde7caf81e97ed2683267232"
    );
    check(PasswordForm::NtlmV1, &challenge, &authenticate, hex!("eb93429a8bd952f8b89c55b87f475edc"));
}

/// [MS-NLMP] 4.2.4.3.
#[test]
fn ntlmv2() {
    let challenge = hex!(
        "4e544c4d53535000020000000c000c003800000033828ae20123456789abcdef00000000000000002400240044000000"
        "060070170000000f53006500720076006500720002000c0044006f006d00610069006e0001000c005300650072007600"
        "6500720000000000"
    );
    let authenticate = hex!(
        "4e544c4d5353500003000000180018006c00000054005400840000000c000c0048000000080008005400000010001000"
        "5c00000010001000d8000000358288e20501280a0000000f44006f006d00610069006e00550073006500720043004f00"
        "4d005000550054004500520086c35097ac9cec102554764a57cccc19aaaaaaaaaaaaaaaa68cd0ab851e51c96aabc927b"
        "ebef6a1c01010000000000000000000000000000aaaaaaaaaaaaaaaa0000000002000c0044006f006d00610069006e00"
        "01000c005300650072007600650072000000000000000000c5dad2544fc9799094ce1ce90bc9d03e"
    );
    check(PasswordForm::NtlmV2, &challenge, &authenticate, [0x55; 16]);
}
