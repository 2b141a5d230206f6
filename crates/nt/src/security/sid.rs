//! Security identifiers, [MS-DTYP] 2.4.2.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use crate::codec::{DecodeError, Reader, Writer};

const REVISION: u8 = 1;
const MOST_PARTS: u8 = 15;

/// Names a user or a group. The default names nobody.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Sid {
    authority: [u8; 6],
    parts: Cow<'static, [u32]>,
}

impl Sid {
    pub const EVERYONE: Self = Self::known(1, &[0]);
    /// In an inherited entry, it gives way to the owner of the new file.
    pub const CREATOR_OWNER: Self = Self::known(3, &[0]);
    pub const CREATOR_GROUP: Self = Self::known(3, &[1]);
    /// Whoever owns the file now.
    pub const OWNER_RIGHTS: Self = Self::known(3, &[4]);
    pub const NETWORK: Self = Self::known(5, &[2]);
    pub const ANONYMOUS: Self = Self::known(5, &[7]);
    pub const AUTHENTICATED_USERS: Self = Self::known(5, &[11]);
    pub const SYSTEM: Self = Self::known(5, &[18]);
    pub const ADMINISTRATORS: Self = Self::known(5, &[32, 544]);
    pub const USERS: Self = Self::known(5, &[32, 545]);
    pub const GUESTS: Self = Self::known(5, &[32, 546]);

    /// One whose authority fits a byte, as all that are in use do.
    pub const fn known(authority: u8, parts: &'static [u32]) -> Self {
        Self { authority: [0, 0, 0, 0, 0, authority], parts: Cow::Borrowed(parts) }
    }

    /// The account with this relative id in a domain.
    pub fn account([first, second, third]: [u32; 3], relative_id: u32) -> Self {
        Self { parts: vec![21, first, second, third, relative_id].into(), ..Self::NETWORK }
    }

    /// What follows the authority.
    pub fn parts(&self) -> &[u32] {
        &self.parts
    }

    /// The account with this relative id in the domain that `self` names. `None` if that gets too long.
    pub fn child(&self, relative_id: u32) -> Option<Self> {
        let parts = [&self.parts[..], &[relative_id]].concat();
        (parts.len() <= MOST_PARTS.into()).then(|| Self { authority: self.authority, parts: parts.into() })
    }

    /// The domain and the relative id.
    pub fn split(&self) -> Option<(Self, u32)> {
        let (&relative_id, domain) = self.parts.split_last()?;
        Some((Self { authority: self.authority, parts: domain.to_vec().into() }, relative_id))
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let [REVISION, count @ ..=MOST_PARTS] = reader.get::<[u8; 2]>()? else {
            return Err(DecodeError::Invalid("security identifier"));
        };
        Ok(Self { authority: reader.get()?, parts: reader.list(count)?.into() })
    }

    pub fn write(&self, writer: &mut Writer<'_>) {
        writer.put(REVISION).count::<u8>(self.parts.len()).put(self.authority).list(&self.parts);
    }
}

impl fmt::Display for Sid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = self.authority.iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
        write!(f, "S-{REVISION}-{authority}")?;
        self.parts.iter().try_for_each(|part| write!(f, "-{part}"))
    }
}

impl FromStr for Sid {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        let parse = || {
            let mut numbers = text.strip_prefix("S-1-")?.split('-');
            let [0, 0, authority @ ..] = numbers.next()?.parse::<u64>().ok()?.to_be_bytes() else {
                return None;
            };
            numbers.try_fold(Self { authority, ..Self::default() }, |sid, part| sid.child(part.parse().ok()?))
        };
        parse().ok_or(DecodeError::Invalid("security identifier"))
    }
}

impl fmt::Debug for Sid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(feature = "arbitrary")]
impl arbitrary::Arbitrary<'_> for Sid {
    fn arbitrary(source: &mut arbitrary::Unstructured<'_>) -> arbitrary::Result<Self> {
        let (authority, mut parts): (_, Vec<u32>) = source.arbitrary()?;
        parts.truncate(MOST_PARTS.into());
        Ok(Self { authority, parts: parts.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_read_as_it_is_written() {
        assert_eq!("S-1-5-32-545".parse(), Ok(Sid::USERS));
        for bad in ["", "S-1-", "S-1-5-", "S-2-5", "S-1-5-4294967296", &format!("S-1-5{}", "-1".repeat(16))] {
            assert!(bad.parse::<Sid>().is_err(), "{bad}");
        }
    }
}
