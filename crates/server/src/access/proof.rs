//! Checks what a peer sent as a password, in any form, against the hashes of one.

use std::fmt;

use semba_auth::{Challenge, Claim, Key, PasswordForm, Refusal, Secrets, Verified};
use semba_nt::{CodePage, WideString};
use zeroize::Zeroizing;

use crate::accounts::Hashes;

/// What an SMB1 request without extended security says of a password. A request with a single password
/// field, such as a tree connect, has it in `oem`.
#[derive(Clone, Copy)]
pub(crate) struct PasswordFields<'a> {
    /// For a tree connect, those of the session setup if there was one: NTLMv2 covers them.
    pub(crate) user: &'a WideString,
    pub(crate) domain: &'a WideString,
    /// The one in this connection's NEGOTIATE reply, if that had one.
    pub(crate) challenge: Option<Challenge>,
    pub(crate) oem: &'a [u8],
    pub(crate) unicode: &'a [u8],
}

impl fmt::Debug for PasswordFields<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PasswordFields").field("user", self.user).finish_non_exhaustive()
    }
}

pub(super) enum Proof {
    Response(Box<Claim>),
    /// The hashes of each way to read the password that was sent. There are none if it is empty.
    Plaintext(Vec<Secrets>),
}

/// A proof that holds. A plaintext password has nothing to go with it.
pub(super) struct Proven {
    pub(super) form: PasswordForm,
    pub(super) verified: Option<Verified>,
}

impl Proof {
    pub(super) fn from_fields(fields: &PasswordFields<'_>, code_page: CodePage) -> Self {
        let PasswordFields { user, domain, challenge, oem, unicode } = *fields;
        let claim = |it| Claim::from_password_fields(user.clone(), domain.clone(), it, oem, unicode);
        match challenge.map(claim) {
            Some(claim) if claim.form() > Some(PasswordForm::Plaintext) => Self::Response(Box::new(claim)),
            _ => Self::plaintext(oem, unicode, code_page),
        }
    }

    /// Clients disagree on which field takes a Unicode password, and on whether a byte to align it is
    /// part of the field.
    fn plaintext(oem: &[u8], unicode: &[u8], code_page: CodePage) -> Self {
        let narrow = oem.split(|&byte| byte == 0).next().map(|bytes| code_page.decode(bytes).0);
        let wide = [Some(unicode), unicode.strip_prefix(&[0]), Some(oem), oem.strip_prefix(&[0])]
            .into_iter()
            .flatten()
            .map(|bytes| bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes))
            .map(|units| units.take_while(|&unit| unit != 0).collect());
        let readings = narrow.into_iter().chain(wide).map(Zeroizing::<Vec<u16>>::new);
        let hash = |units: Zeroizing<Vec<u16>>| {
            Secrets::from_password(&Zeroizing::new(String::from_utf16_lossy(&units)), code_page)
        };
        Self::Plaintext(readings.filter(|units| !units.is_empty()).map(hash).collect())
    }

    /// The form that it appears to have, or `None` if nothing was sent.
    pub(super) fn form(&self) -> Option<PasswordForm> {
        match self {
            Self::Response(claim) => claim.form(),
            Self::Plaintext(readings) => (!readings.is_empty()).then_some(PasswordForm::Plaintext),
        }
    }

    /// Whether it stands for no password at all. Many clients answer the challenge even then.
    pub(super) fn is_blank(&self) -> bool {
        let blank = Secrets::from_password("", CodePage::default());
        self.form().is_none()
            || matches!(self, Self::Response(claim) if claim.verify(&blank, PasswordForm::Lm).is_ok())
    }

    /// With no hashes it takes as long, and fails in the same ways.
    pub(super) fn verify(&self, hashes: Option<&Hashes>, weakest: PasswordForm) -> Result<Proven, Refusal> {
        let decoy = Key::new([0; 16]);
        let nt = hashes.map_or(&decoy, |hashes| &hashes.nt);
        let lm = hashes.map(|hashes| &hashes.lm[..]).unwrap_or_default();
        let outcome = match self {
            Self::Response(claim) => {
                let attempt =
                    |lm: Option<&Key>| claim.verify(&Secrets { nt: nt.clone(), lm: lm.cloned() }, weakest);
                let retry = |outcome, lm| {
                    if matches!(outcome, Err(Refusal::Wrong)) { attempt(Some(lm)) } else { outcome }
                };
                let verified = lm.iter().skip(1).fold(attempt(lm.first()), retry)?;
                Proven { form: verified.form, verified: Some(verified) }
            }
            Self::Plaintext(readings) if readings.is_empty() => return Err(Refusal::Wrong),
            Self::Plaintext(_) if weakest > PasswordForm::Plaintext => {
                return Err(Refusal::TooWeak(PasswordForm::Plaintext));
            }
            Self::Plaintext(readings) => {
                // Old clients send it in capitals, which the LM hash does not mind.
                let matches =
                    |it: &Secrets| (it.nt == *nt) | it.lm.as_ref().is_some_and(|it| lm.contains(it));
                if readings.iter().filter(|reading| matches(reading)).count() == 0 {
                    return Err(Refusal::Wrong);
                }
                Proven { form: PasswordForm::Plaintext, verified: None }
            }
        };
        hashes.map(|_| outcome).ok_or(Refusal::Wrong)
    }

    /// The last token for a peer that is let in without this proof.
    pub(super) fn waive(&self) -> Vec<u8> {
        match self {
            Self::Response(claim) => claim.admit_without_proof(),
            Self::Plaintext(_) => Vec::new(),
        }
    }
}
