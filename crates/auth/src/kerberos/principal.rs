//! Names of users and services, RFC 4120 6.2.

use std::fmt;

use super::message::Name;

const TICKET_GRANTING: &str = "krbtgt";

/// Such as `ann@CORP.EXAMPLE` or `cifs/nas.corp.example@CORP.EXAMPLE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Principal {
    pub parts: Vec<String>,
    pub realm: String,
}

impl Principal {
    /// `name` has its parts between slashes.
    pub fn new(name: &str, realm: &str) -> Self {
        Self { parts: name.split('/').map(str::to_owned).collect(), realm: realm.to_owned() }
    }

    /// The service of `issuer` whose tickets are good for more tickets from `realm`.
    pub fn ticket_granting(realm: &str, issuer: &str) -> Self {
        Self { parts: vec![TICKET_GRANTING.to_owned(), realm.to_owned()], realm: issuer.to_owned() }
    }

    /// The realm that a ticket for this service gets tickets from, if it is such a service.
    pub fn grants_for(&self) -> Option<&str> {
        match &self.parts[..] {
            [service, realm] if service == TICKET_GRANTING => Some(realm),
            _ => None,
        }
    }

    /// Without the realm.
    pub fn name(&self) -> String {
        self.parts.join("/")
    }

    /// As Active Directory compares, [MS-KILE] 3.1.5.7.
    pub fn is_like(&self, other: &Self) -> bool {
        self.to_string().to_lowercase() == other.to_string().to_lowercase()
    }

    /// RFC 4120 4.
    pub(super) fn default_salt(&self) -> String {
        self.realm.clone() + &self.parts.concat()
    }

    pub(super) fn received(name: Name, realm: String) -> Self {
        Self { parts: name.parts, realm }
    }

    pub(super) fn to_send(&self) -> Name {
        const USER: i64 = 1;
        const SERVICE_INSTANCE: i64 = 2;
        Name { kind: if self.parts.len() == 1 { USER } else { SERVICE_INSTANCE }, parts: self.parts.clone() }
    }
}

impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name(), self.realm)
    }
}
