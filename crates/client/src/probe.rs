//! What a server offers before anyone logs in.

use crate::login::{self, Negotiated};
use crate::url::Host;
use crate::{Dialect, ErrorKind, Options, Refusal, Result};

/// What a server offers in one dialect.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offering {
    /// The dialect.
    pub dialect: Dialect,
    /// The signing algorithm that the server chose, such as `AES_GMAC`, or `None` if it cannot sign.
    pub signing: Option<&'static str>,
    /// Whether it refuses clients that do not sign.
    pub requires_signing: bool,
    /// The cipher that it chose, such as `AES_128_GCM`, or `None` if it cannot encrypt.
    pub cipher: Option<&'static str>,
    /// How it wants a password.
    pub login: LoginKind,
    /// Whether passwords belong to shares instead of users.
    pub share_level: bool,
}

/// How a server wants a password. Which responses it then accepts shows only in a login.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LoginKind {
    /// As it is.
    Plaintext,
    /// As the response to a challenge in its NEGOTIATE reply.
    Challenge,
    /// In an exchange of SPNEGO or NTLMSSP tokens.
    Tokens,
}

pub(crate) async fn probe(host: &Host, options: &Options) -> Result<Vec<Offering>> {
    let (mut offerings, mut nonsense) = (Vec::new(), None);
    for dialect in Dialect::ALL.iter().rev() {
        match login::negotiate(host, &options.clone().dialect(*dialect)).await {
            Ok(Negotiated::Smb1(server)) => offerings.push(server.offering()),
            Ok(Negotiated::Smb2(server)) => offerings.push(server.offering()),
            Err(error) if error.kind() == ErrorKind::Refused(Refusal::Dialect) => {}
            // Old servers and new ones are both baffled by the other family.
            Err(error) if error.kind() == ErrorKind::Protocol => nonsense = Some(error),
            Err(error) => return Err(error),
        }
    }
    offerings.reverse();
    nonsense.filter(|_| offerings.is_empty()).map_or(Ok(offerings), Err)
}
