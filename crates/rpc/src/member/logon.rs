//! What a controller says of a user, in a ticket or in the answer to a login. [MS-PAC] 2.5.

use semba_nt::WideString;
use semba_nt::codec::{DecodeError, Reader};
use semba_nt::security::Sid;

use crate::ndr;
use crate::ndr::{Counted, ReadNdr, UnicodeString};

/// A user of a domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Logon {
    /// The account's own name, whatever the client called it.
    pub user: WideString,
    /// The NetBIOS name.
    pub domain: WideString,
    pub sid: Sid,
    /// The primary one first.
    pub groups: Vec<Sid>,
    /// The controller put its guest account in the user's place.
    pub is_guest: bool,
}

/// A group's relative id, or its SID, with attributes.
type Groups<T> = Counted<(T, u32)>;

ndr! {
    /// The fields that `KERB_VALIDATION_INFO` and `NETLOGON_VALIDATION_SAM_INFO4` share.
    pub(super) struct Validation {
        times: ([u8; 24], [u8; 24]),
        user: UnicodeString,
        full_name: UnicodeString,
        paths: (UnicodeString, UnicodeString, UnicodeString, UnicodeString),
        counts: (u16, u16),
        relative_id: u32,
        primary_group: u32,
        groups: Groups<u32>,
        flags: u32,
        session_key: [u8; 16],
        controller: UnicodeString,
        domain: UnicodeString,
        domain_sid: Option<Sid>,
        account_state: ([u8; 20], [u8; 20]),
        other_groups: Groups<Option<Sid>>,
    }
}

impl Validation {
    pub(super) fn logon(&self) -> Result<Logon, DecodeError> {
        const GUEST: u32 = 1;
        let in_domain = |relative_id| self.domain_sid.as_ref()?.child(relative_id);
        let mut others = enabled(&self.other_groups).flatten();
        let sid = if self.relative_id == 0 { others.next() } else { in_domain(self.relative_id) };
        let mut groups: Vec<_> = in_domain(self.primary_group).into_iter().collect();
        let own = enabled(&self.groups).filter(|group| *group != self.primary_group);
        groups.extend(own.filter_map(in_domain).chain(others));
        Ok(Logon {
            user: self.user.0.clone(),
            domain: self.domain.0.clone(),
            sid: sid.filter(|_| !self.user.0.is_empty()).ok_or(DecodeError::Invalid("user of a logon"))?,
            groups,
            is_guest: self.flags & GUEST != 0,
        })
    }
}

/// [MS-PAC] 2.2.1.
fn enabled<T: Clone>(groups: &Groups<T>) -> impl Iterator<Item = T> {
    const ENABLED: u32 = 4;
    groups.0.iter().filter(|(_, attributes)| attributes & ENABLED != 0).map(|(group, _)| group.clone())
}

impl Logon {
    /// From the logon information of a PAC, which is serialized as [MS-RPCE] 2.2.6 says.
    pub fn from_pac(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let ([1, 0x10, ..], _lengths) = (reader.get::<[u8; 8]>()?, reader.get::<[u8; 8]>()?) else {
            return Err(DecodeError::Invalid("header of logon information"));
        };
        let information: Option<(Validation, Option<Sid>, Groups<u32>)> = reader.ndr()?;
        let (validation, resource_domain, resource_groups) = information.unwrap_or_default();
        let mut logon = validation.logon()?;
        logon
            .groups
            .extend(enabled(&resource_groups).filter_map(|group| resource_domain.as_ref()?.child(group)));
        Ok(logon)
    }
}

#[cfg(test)]
mod tests {
    use semba_nt::codec::Writer;

    use super::*;
    use crate::ndr::WriteNdr;

    fn sid(text: &str) -> Sid {
        format!("S-1-5-21-{text}").parse().unwrap()
    }

    fn pac() -> Vec<u8> {
        let validation = Validation {
            user: "ann".into(),
            domain: "CORP".into(),
            domain_sid: Some(sid("1")),
            relative_id: 1104,
            primary_group: 513,
            groups: Counted(vec![(600, 7), (513, 7), (601, 0)]),
            other_groups: Counted(vec![(Some(sid("2-700")), 7), (Some(sid("2-701")), 0), (None, 7)]),
            ..Validation::default()
        };
        let information = Some((validation, Some(sid("3")), Counted(vec![(800_u32, 0x2000_0007_u32)])));
        Writer::collect(|writer| _ = writer.put([1, 0x10]).zeros(14).ndr(&information)).unwrap()
    }

    #[test]
    fn groups_come_from_all_three_lists_if_they_are_enabled() {
        let logon = Logon::from_pac(&pac()).unwrap();
        assert_eq!(logon.sid, sid("1-1104"));
        assert_eq!(logon.groups, ["1-513", "1-600", "2-700", "3-800"].map(sid));
    }

    #[test]
    fn one_that_is_cut_short_or_empty_names_nobody() {
        let pac = pac();
        assert!((0..pac.len()).all(|length| Logon::from_pac(&pac[..length]).is_err()));
        assert!(Logon::from_pac(&[&pac[..16], &[0; 4]].concat()).is_err());
    }
}
