//! Our initiator against our acceptor, with and without somebody in between.

use semba_nt::property::damage;

use super::*;
use crate::PasswordForm::{Lm, NtlmV1, NtlmV2, Plaintext};
use crate::ntlmssp::Flags;
use crate::ntlmssp::message::{MIC, NegotiateMessage};
use crate::ntlmssp::signature::{Sender, Signer};
use crate::spnego::{self, Reply, State};
use crate::{Completion, Refusal, TokenError};

/// An acceptor that waits for the returned token.
fn challenged(initiator: Initiator) -> (Acceptor, Vec<u8>, Completion) {
    let mut acceptor = acceptor();
    let challenge = reply_to(&mut acceptor, &initiator.first_token().unwrap());
    let (token, completion) = initiator.answer(&challenge).unwrap();
    (acceptor, token, completion)
}

fn user(wrapping: Wrapping) -> Initiator {
    initiator(Some(identity(NtlmV2)), wrapping)
}

fn verdict(acceptor: &mut Acceptor, token: &[u8]) -> Result<PasswordForm, Refusal> {
    claim_in(acceptor, token).verify(&secrets("Password"), NtlmV2).map(|verified| verified.form)
}

fn fields_claim(oem: &[u8], unicode: &[u8]) -> Claim {
    Claim::from_password_fields("USER".into(), "Domain".into(), CHALLENGE, oem, unicode)
}

#[test]
fn both_sides_reach_the_same_key() {
    for (wrapping, form) in [(Wrapping::Spnego, NtlmV2), (Wrapping::Bare, NtlmV2), (Wrapping::Spnego, NtlmV1)]
    {
        let (mut acceptor, token, completion) = challenged(initiator(Some(identity(form)), wrapping));
        let claim = claim_in(&mut acceptor, &token);
        assert_eq!((claim.user(), claim.domain()), (&"User".into(), &"Domain".into()));
        assert_eq!(claim.verify(&secrets("password"), form).unwrap_err(), Refusal::Wrong);
        let verified = claim.verify(&secrets("Password"), form).unwrap();
        assert_eq!(verified.form, form);
        assert_eq!(completion.finish(&verified.token), Ok(Some(verified.session_key)));
        assert_eq!(acceptor.step(&token).unwrap_err(), TokenError::OutOfTurn);
    }
}

#[test]
fn an_anonymous_login_has_no_key_and_proves_nothing() {
    let (mut acceptor, token, completion) = challenged(initiator(None, Wrapping::Spnego));
    let claim = claim_in(&mut acceptor, &token);
    assert!(claim.is_anonymous());
    assert_eq!(claim.verify(&secrets(""), Plaintext).unwrap_err(), Refusal::Wrong);
    assert_eq!(completion.finish(&claim.admit_without_proof()), Ok(None));
}

#[test]
fn names_travel_in_the_code_page_if_the_client_lacks_unicode() {
    let mut acceptor = acceptor();
    let challenge = reply_to(&mut acceptor, &NegotiateMessage { flags: Flags::OEM }.encode().unwrap());
    let identity = Identity { user: "jörg".into(), ..identity(NtlmV1) };
    let (token, _) = initiator(Some(identity), Wrapping::Bare).answer(&challenge).unwrap();
    assert!(token.windows(4).any(|bytes| bytes == b"j\x94rg"));
    let claim = claim_in(&mut acceptor, &token);
    assert_eq!(claim.user(), &"jörg".into());
    assert_eq!(claim.verify(&secrets("Password"), NtlmV1).unwrap().form, NtlmV1);
}

#[test]
fn the_mic_covers_the_flags_and_cannot_be_blanked() {
    let changes: [fn(&mut [u8]); 2] = [|token| token[60] ^= 0x10, |token| token[MIC].fill(0)];
    for change in changes {
        let (mut acceptor, mut token, _) = challenged(user(Wrapping::Bare));
        change(&mut token);
        assert_eq!(verdict(&mut acceptor, &token), Err(Refusal::Tampered));
    }
}

#[test]
fn each_side_checks_the_other_s_mechanism_list_mic() {
    let flip = |token: &[u8]| {
        let mut reply = Reply::decode(token).unwrap();
        reply.mic.as_mut().unwrap()[5] ^= 1;
        reply.encode()
    };
    let (mut acceptor, token, _) = challenged(user(Wrapping::Spnego));
    assert_eq!(verdict(&mut acceptor, &flip(&token)), Err(Refusal::Tampered));

    let (mut acceptor, token, completion) = challenged(user(Wrapping::Spnego));
    let verified = claim_in(&mut acceptor, &token).verify(&secrets("Password"), NtlmV2).unwrap();
    assert_eq!(completion.finish(&flip(&verified.token)), Err(TokenError::Tampered));
}

#[test]
fn a_first_mechanism_that_we_lack_costs_a_round_trip_and_needs_the_mic() {
    let kerberos_then_ntlm = hex!("3017 06092a864886f712010202 060a2b06010401823702020a");
    let mic = Signer::new(Flags::OPTIONS, &entropy().session_key, Sender::Client).sign(&kerberos_then_ntlm);
    for (mic, expected) in [(Some(mic), Ok(NtlmV2)), (None, Err(Refusal::Tampered))] {
        let (mut acceptor, initiator) = (acceptor(), user(Wrapping::Bare));
        let choice = reply_to(&mut acceptor, &spnego::offer(&kerberos_then_ntlm, b"ticket"));
        let wanted = Reply {
            state: Some(State::MIC_REQUESTED),
            choice: Some(spnego::Mechanism::Ntlm),
            ..Reply::default()
        };
        assert_eq!(Reply::decode(&choice), Ok(wanted));
        let wrap = |token, mic| Reply { token: Some(token), mic, ..Reply::default() }.encode();
        let challenge = reply_to(&mut acceptor, &wrap(initiator.first_token().unwrap(), None));
        assert_eq!(verdict(&mut acceptor, &wrap(initiator.answer(&challenge).unwrap().0, mic)), expected);
    }
    let kerberos_alone = spnego::offer(&hex!("300b 06092a864886f712010202"), b"ticket");
    assert_eq!(acceptor().step(&kerberos_alone).unwrap_err(), TokenError::NoCommonMechanism);
}

#[test]
fn password_fields_are_judged_by_their_form() {
    let [v2, old] = [NtlmV2, Lm].map(|form| identity(form).password_fields(CHALLENGE, &entropy()));
    for (oem, unicode, form, mac_response) in [
        (&v2.oem[..], &v2.unicode[..], NtlmV2, &v2.unicode),
        (&v2.oem, &[], NtlmV2, &v2.oem),
        (&old.oem, &old.unicode, NtlmV1, &old.unicode),
        (&old.unicode, &[], NtlmV1, &old.unicode),
        (&old.oem, &[], Lm, &old.oem),
    ] {
        let claim = fields_claim(oem, unicode);
        let verified = claim.verify(&secrets("Password"), Lm).unwrap();
        assert_eq!((verified.form, &verified.mac_response), (form, mac_response));
        assert_eq!(claim.verify(&secrets("Other"), Lm).unwrap_err(), Refusal::Wrong);
        let strictly = claim.verify(&secrets("Password"), NtlmV2).err();
        assert_eq!(strictly, (form < NtlmV2).then_some(Refusal::TooWeak(form)));
    }
    let lm_key = fields_claim(&old.oem, &[]).verify(&secrets("PASSWORD"), Lm).unwrap().session_key;
    assert_eq!(lm_key.as_bytes(), &hex!("e52cac67419a9a22 0000000000000000"));
    let plaintext = fields_claim(b"Password\0", &[]).verify(&secrets("Password"), Lm);
    assert_eq!(plaintext.unwrap_err(), Refusal::TooWeak(Plaintext));
}

#[test]
fn no_lm_response_is_sent_unless_allowed() {
    let fields = identity(NtlmV1).password_fields(CHALLENGE, &entropy());
    assert_eq!(fields.oem, fields.unicode);
}

#[test]
fn ntlmv2_holds_with_the_domain_as_sent_upper_cased_or_empty() {
    for (hashed, holds) in [("Domain", true), ("DOMAIN", true), ("", true), ("Other", false)] {
        let fields =
            Identity { domain: hashed.into(), ..identity(NtlmV2) }.password_fields(CHALLENGE, &entropy());
        let verified = fields_claim(&fields.oem, &fields.unicode).verify(&secrets("Password"), NtlmV2);
        assert_eq!(verified.ok().map(|verified| verified.session_key), holds.then_some(fields.session_key));
    }
}

#[test]
fn damaged_tokens_cause_no_panic_and_yield_no_other_key() {
    for wrapping in [Wrapping::Spnego, Wrapping::Bare] {
        let first = user(wrapping).first_token().unwrap();
        damage(&first, |token| _ = acceptor().step(token));
        damage(&reply_to(&mut acceptor(), &first), |token| _ = user(wrapping).answer(token));
        damage(&challenged(user(wrapping)).1, |token| {
            if let Ok(Step::Claim(claim)) = challenged(user(wrapping)).0.step(token)
                && let Ok(verified) = claim.verify(&secrets("Password"), Lm)
            {
                assert_eq!(verified.session_key, entropy().session_key);
            }
        });
    }
}
