//! The names by which the draft calls clients and servers.

use std::fmt::{self, Write};
use std::net::Ipv6Addr;
use std::str::FromStr;

/// That of DNS.
const LONGEST_HOST: usize = 255;
const LONGEST_SCHEME: usize = 32;
/// What a host may have beside letters and digits, RFC 3986 3.2.2. The rest is percent-encoded.
const PLAIN_MARKS: &str = "-._~!$&'()*+,;=";

/// `scheme://host[:port]`, or `nbt://NAME#20[:port]` for a NetBIOS name with its suffix.
///
/// `Display` gives ASCII with no space or control character, whatever the host holds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UrlName {
    /// In lower case.
    pub scheme: String,
    /// A name or an address, without brackets and without escapes.
    pub host: String,
    pub suffix: Option<u8>,
    pub port: Option<u16>,
}

/// Why a text is no [`UrlName`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidUrl {
    #[error("it does not start with a scheme such as cifs://")]
    Scheme,
    #[error("its host is neither a name nor an address, or a path follows")]
    Host,
    #[error("only an nbt:// name has a suffix, which is # and two hexadecimal digits")]
    Suffix,
    #[error("its port is no number from 1 to 65535")]
    Port,
}

impl UrlName {
    pub fn cifs(host: &str, port: Option<u16>) -> Self {
        Self { scheme: "cifs".to_owned(), host: host.to_owned(), suffix: None, port }
    }

    /// Whether it names SMB directly on TCP, which is all that a referral can lead to.
    pub fn is_cifs(&self) -> bool {
        matches!(self.scheme.as_str(), "cifs" | "smb")
    }
}

impl FromStr for UrlName {
    type Err = InvalidUrl;

    fn from_str(text: &str) -> Result<Self, InvalidUrl> {
        let (scheme, rest) =
            text.split_once("://").filter(|(scheme, _)| is_scheme(scheme)).ok_or(InvalidUrl::Scheme)?;
        let scheme = scheme.to_ascii_lowercase();
        if rest.contains('/') {
            return Err(InvalidUrl::Host);
        }
        // The draft is older than the brackets.
        if rest.parse::<Ipv6Addr>().is_ok() {
            return Ok(Self { scheme, host: rest.to_owned(), suffix: None, port: None });
        }
        let (name, port) = match rest.rsplit_once(':') {
            Some((name, port)) if !rest.ends_with(']') => (name, Some(parse_port(port)?)),
            _ => (rest, None),
        };
        let (name, suffix) = match name.split_once('#') {
            Some((name, suffix)) => {
                (name, Some(hex_byte(suffix).filter(|_| scheme == "nbt").ok_or(InvalidUrl::Suffix)?))
            }
            None => (name, None),
        };
        let host = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
            Some(address) => address.parse::<Ipv6Addr>().ok().map(|_| address.to_owned()),
            None => unescape(name).filter(|name| is_name(name)),
        };
        Ok(Self { scheme, host: host.ok_or(InvalidUrl::Host)?, suffix, port })
    }
}

/// RFC 3986 3.1.
fn is_scheme(text: &str) -> bool {
    text.len() <= LONGEST_SCHEME
        && text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
}

fn is_name(text: &str) -> bool {
    (1..=LONGEST_HOST).contains(&text.len())
        && !text.contains(|letter: char| letter.is_control() || "/\\:[]".contains(letter))
}

fn parse_port(text: &str) -> Result<u16, InvalidUrl> {
    text.parse().ok().filter(|port| *port != 0 && !text.starts_with('+')).ok_or(InvalidUrl::Port)
}

fn hex_byte(text: &str) -> Option<u8> {
    u8::from_str_radix(text, 16).ok().filter(|_| text.len() == 2 && !text.starts_with('+'))
}

/// `None` if a character should have been escaped, or an escape is broken.
fn unescape(mut text: &str) -> Option<String> {
    let mut bytes = Vec::new();
    loop {
        let (plain, rest) = text.split_once('%').map_or((text, None), |(plain, rest)| (plain, Some(rest)));
        if !plain.chars().all(|letter| letter.is_alphanumeric() || PLAIN_MARKS.contains(letter)) {
            return None;
        }
        bytes.extend_from_slice(plain.as_bytes());
        let Some(rest) = rest else { return String::from_utf8(bytes).ok() };
        let digits;
        (digits, text) = rest.split_at_checked(2)?;
        bytes.push(hex_byte(digits)?);
    }
}

impl fmt::Display for UrlName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://", self.scheme)?;
        // The zone of an address means nothing to another machine.
        let address = self.host.split('%').next().filter(|address| address.parse::<Ipv6Addr>().is_ok());
        match address {
            Some(address) => write!(f, "[{address}]")?,
            None => self.host.bytes().try_for_each(|byte| match char::from(byte) {
                letter if letter.is_ascii_alphanumeric() || PLAIN_MARKS.contains(letter) => {
                    f.write_char(letter)
                }
                _ => write!(f, "%{byte:02X}"),
            })?,
        }
        self.suffix.map_or(Ok(()), |suffix| write!(f, "#{suffix:02X}"))?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}
