//! SMB URLs and UNC paths.

use std::fmt::{self, Write};
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use semba_nt::Printable;

use crate::{Credentials, Error, RemotePath, Result};

const SCHEME: &str = "smb://";
/// No error quotes the text, since any part of one that does not parse may be a password.
const ENCODING_HINT: &str =
    "in a user name or a password write / as %2F, @ as %40 and % as %25, and an @ in a path as %40";

/// Where something is: `smb://[[domain;]user[:password]@]host[:port]/share/path`, or a UNC path with
/// either kind of slash.
///
/// The parts of a URL are percent-decoded once, and those of a UNC path not at all. The host is an
/// address (IPv6 in brackets), a DNS name or a NetBIOS name. In a NetBIOS name a dot starts the scope
/// id, and `%2E` is a dot of the name itself. `Display` leaves out the user and the password.
///
/// ```
/// let url: semba_client::Url = r"\\nas\photos\2025".parse()?;
/// assert_eq!(url.to_string(), "smb://nas/photos/2025");
/// # Ok::<(), semba_client::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub(crate) host: Host,
    pub(crate) credentials: Option<Credentials>,
    share: Option<String>,
    path: RemotePath,
}

/// A server as it was named.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Host {
    pub(crate) name: String,
    /// How much of `name` comes before the first dot that was not escaped.
    first_label: usize,
    pub(crate) port: Option<u16>,
}

impl Host {
    pub(crate) fn new(name: &str, port: Option<u16>) -> Self {
        Self { name: name.to_owned(), first_label: name.find('.').unwrap_or(name.len()), port }
    }

    /// The name and the scope id, if the host is read as a NetBIOS name.
    pub(crate) fn netbios(&self) -> (&str, &str) {
        let (name, scope) = self.name.split_at(self.first_label);
        (name, scope.strip_prefix('.').unwrap_or(scope))
    }

    pub(crate) fn address(&self) -> Option<IpAddr> {
        self.name.parse().ok()
    }

    fn parse(text: &str, decode: fn(&str) -> Result<String>) -> Result<Self> {
        let (name, port) = match text.rsplit_once(':') {
            Some((name, port)) if !text.ends_with(']') => (name, Some(port)),
            _ => (text, None),
        };
        let port = port.map(|port| port.parse().ok().filter(|port| *port != 0).ok_or(())).transpose();
        let port = port.map_err(|()| {
            Error::invalid(format_args!("the port in the URL is no number from 1 to 65535; {ENCODING_HINT}"))
        })?;
        if let Some(address) = name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
            let address = decode(address)?;
            let without_zone = address.split('%').next().unwrap_or_default();
            return match without_zone.parse::<Ipv6Addr>() {
                Ok(_) => Ok(Self::new(&address, port)),
                Err(_) => Err(Error::invalid("the brackets in the URL hold no IPv6 address")),
            };
        }
        let first_label = decode(name.split('.').next().unwrap_or_default())?.len();
        let name = decode(name)?;
        if name.is_empty() {
            return Err(Error::invalid("the URL names no server; write smb://SERVER/SHARE/PATH"));
        }
        if name.contains(|character: char| character.is_control() || "/\\:[]".contains(character)) {
            return Err(Error::invalid(
                "the server in the URL is no valid name; put an IPv6 address in brackets",
            ));
        }
        Ok(Self { name, first_label, port })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.name.contains(':') {
            write!(f, "[{}]", Escaped(&self.name, "%"))?;
        } else {
            let (first, rest) = self.name.split_at(self.first_label);
            write!(f, "{}{}", Escaped(first, "%@."), Escaped(rest, "%@"))?;
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl Url {
    /// The server's name or address, without brackets.
    pub fn host(&self) -> &str {
        &self.host.name
    }

    /// The port, if one was given. Without one the client tries 445 and then 139.
    pub fn port(&self) -> Option<u16> {
        self.host.port
    }

    /// The share, if one was given.
    pub fn share(&self) -> Option<&str> {
        self.share.as_deref()
    }

    /// The path inside the share.
    pub fn path(&self) -> &RemotePath {
        &self.path
    }

    /// The user and the password in the URL. They take the place of those in the
    /// [`Options`](crate::Options).
    pub fn credentials(&self) -> Option<&Credentials> {
        self.credentials.as_ref()
    }

    /// The same place, reached with these credentials.
    #[must_use]
    pub fn with_credentials(&self, credentials: Credentials) -> Self {
        Self { credentials: Some(credentials), ..self.clone() }
    }

    /// The root of a share on the same server.
    #[must_use]
    pub fn with_share(&self, share: &str) -> Self {
        Self { share: Some(share.to_owned()), path: RemotePath::default(), ..self.clone() }
    }

    /// Another path in the same share.
    #[must_use]
    pub fn with_path(&self, path: impl Into<RemotePath>) -> Self {
        Self { path: path.into(), ..self.clone() }
    }

    fn parse_url(text: &str) -> Result<Self> {
        let (authority, rest) = text.split_once('/').unwrap_or((text, ""));
        let (user, host) =
            authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
        let host = Host::parse(host, percent_decode)?;
        if authority.contains(':') && host.address().is_none() && could_hide_the_host(rest) {
            return Err(Error::invalid(format_args!("the URL has an @ after a /; {ENCODING_HINT}")));
        }
        Self::assemble(host, user.map(parse_user).transpose()?, &percent_decode(rest)?)
    }

    fn parse_unc(text: &str) -> Result<Self> {
        let (host, rest) = text.split_once(['/', '\\']).unwrap_or((text, ""));
        Self::assemble(Host::parse(host, |text| Ok(text.to_owned()))?, None, rest)
    }

    fn assemble(host: Host, credentials: Option<Credentials>, rest: &str) -> Result<Self> {
        if rest.contains('\0') {
            return Err(Error::invalid("the URL has a NUL character in its path"));
        }
        let rest = rest.trim_start_matches(['/', '\\']);
        let (share, path) = rest.split_once(['/', '\\']).unwrap_or((rest, ""));
        Ok(Self {
            host,
            credentials,
            share: (!share.is_empty()).then(|| share.to_owned()),
            path: path.into(),
        })
    }
}

/// Whether what looks like a path could be the end of a password with a `/` in it, and then `@host`.
fn could_hide_the_host(path: &str) -> bool {
    let mut names = path.split('/');
    let share = names.next().unwrap_or_default();
    share.contains('@') || names.rev().skip(1).any(|folder| folder.trim_start_matches('@').contains('@'))
}

fn parse_user(text: &str) -> Result<Credentials> {
    let (account, password) =
        text.split_once(':').map_or((text, None), |(account, password)| (account, Some(password)));
    let mut credentials = match account.split_once(';') {
        Some((domain, user)) => {
            Credentials::new(&percent_decode(user)?).with_domain(&percent_decode(domain)?)
        }
        None => Credentials::new(&percent_decode(account)?),
    };
    if let Some(password) = password {
        credentials = credentials.with_password(percent_decode(password)?);
    }
    Ok(credentials)
}

fn percent_decode(text: &str) -> Result<String> {
    String::from_utf8(percent_decode_str(text).collect())
        .map_err(|_| Error::invalid(format_args!("a % escape in the URL is not UTF-8; {ENCODING_HINT}")))
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.split_at_checked(SCHEME.len()) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case(SCHEME) => Self::parse_url(rest),
            _ => match text.strip_prefix(r"\\").or_else(|| text.strip_prefix("//")) {
                Some(rest) => Self::parse_unc(rest),
                None => Err(Error::invalid(
                    r"this is no SMB URL; write smb://SERVER/SHARE/PATH or \\SERVER\SHARE\PATH",
                )),
            },
        }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}{}", self.host)?;
        if let Some(share) = &self.share {
            write!(f, "/{}", Escaped(share, "%@"))?;
        }
        if !self.path.is_root() {
            write!(f, "/{}", Escaped(&self.path.to_string_lossy(), "%@"))?;
        }
        Ok(())
    }
}

/// Text in which the given characters, and those that a terminal would act on, are percent-encoded.
struct Escaped<'a>(&'a str, &'static str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| {
            if self.1.contains(character) || !Printable(character).to_string().starts_with(character) {
                character.encode_utf8(&mut [0; 4]).bytes().try_for_each(|byte| write!(f, "%{byte:02X}"))
            } else {
                f.write_char(character)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        text.parse().unwrap()
    }

    #[test]
    fn every_form_names_the_same_place() {
        for text in
            ["smb://nas/docs/a b/c", "SMB://nas/docs/a%20b/c/", r"\\nas\docs\a b\c", "//nas/docs/a b/c"]
        {
            assert_eq!(url(text), url("smb://nas/docs").with_path("a b/c"), "{text}");
        }
        assert_eq!(url("smb://nas/").share(), None);
        assert_eq!(url(r"\\nas\docs\100%25").path().to_string(), "100%25");
    }

    #[test]
    fn hosts_are_addresses_or_names_with_a_scope() {
        let address = url("smb://[fe80::1%25eth0]:4450/s");
        assert_eq!((address.host(), address.port()), ("fe80::1%eth0", Some(4450)));
        assert_eq!(url("smb://my%2Enode.scope.id/").host.netbios(), ("my.node", "scope.id"));
        assert_eq!(url("smb://nas").host.netbios(), ("nas", ""));
    }

    #[test]
    fn the_user_part_is_decoded_once() {
        let expected = Credentials::new("ann").with_domain("HOME").with_password("a/b#c%d@e:f,g%41");
        assert_eq!(url("smb://HOME;ann:a%2Fb%23c%25d%40e%3Af,g%2541@nas/s").credentials(), Some(&expected));
        assert_eq!(url("smb://ann@corp.example@nas/s").credentials().unwrap().user(), "ann@corp.example");
    }

    #[test]
    fn an_unencoded_password_is_neither_taken_for_a_place_nor_shown() {
        for password in ["secret/b#c%d@e:f,g", "1234/secret", "1234/x/secret", "p@secret/x", "secret%FF"] {
            let error = format!("smb://ann:{password}@nas/docs").parse::<Url>().unwrap_err().to_string();
            assert!(error.contains("%2F") && !error.contains("secret") && !error.contains("1234"), "{error}");
        }
        assert!(!format!("{0} {0:?}", url("smb://ann:secret@nas/docs")).contains("secret"));
        assert_eq!(
            url("smb://ann:pw@nas:4450/s/@eaDir/icon@2x.png").path().to_string(),
            "@eaDir/icon@2x.png"
        );
    }

    #[test]
    fn what_is_shown_parses_back() {
        for text in ["smb://[::1]:139/s/%1B[2J%25", "smb://my%2Enode.scope/a%40b/größe"] {
            assert_eq!(url(text).to_string(), text);
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "",
            "nas/docs",
            "smb://",
            "smb://nas:0",
            "smb://nas:70000",
            "smb://::1/s",
            "smb://[x]",
            "//h/s/\0",
        ] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
