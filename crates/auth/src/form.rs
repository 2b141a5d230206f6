//! How strongly a password is protected on its way to the server.

use std::fmt;
use std::str::FromStr;

/// A way to prove a password. Weaker ones compare as less.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum PasswordForm {
    /// The password itself.
    Plaintext,
    /// The LAN Manager response, which ignores letter case and is quickly cracked.
    Lm,
    /// The NTLMv1 response, with or without extended session security.
    NtlmV1,
    /// The NTLMv2 or the LMv2 response.
    #[default]
    NtlmV2,
}

impl PasswordForm {
    /// The name used on the command line and in the configuration.
    pub fn name(self) -> &'static str {
        match self {
            Self::Plaintext => "plaintext",
            Self::Lm => "lm",
            Self::NtlmV1 => "ntlmv1",
            Self::NtlmV2 => "ntlmv2",
        }
    }
}

impl fmt::Display for PasswordForm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A name that is no password form's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the password forms are ntlmv2, ntlmv1, lm, plaintext")]
#[non_exhaustive]
pub struct UnknownPasswordForm;

impl FromStr for PasswordForm {
    type Err = UnknownPasswordForm;

    fn from_str(name: &str) -> Result<Self, UnknownPasswordForm> {
        let forms = [Self::Plaintext, Self::Lm, Self::NtlmV1, Self::NtlmV2];
        forms.into_iter().find(|form| form.name().eq_ignore_ascii_case(name)).ok_or(UnknownPasswordForm)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_parse_in_order_of_strength() {
        let forms = ["plaintext", "LM", "NTLMv1", "ntlmv2"].map(|name| name.parse::<PasswordForm>().unwrap());
        assert!(forms.is_sorted());
        assert_eq!(forms.map(|form| form.to_string()), ["plaintext", "lm", "ntlmv1", "ntlmv2"]);
        assert_eq!("ntlm".parse::<PasswordForm>(), Err(UnknownPasswordForm));
    }
}
