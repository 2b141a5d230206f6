//! How a client writes the time of a snapshot, [MS-SMB] 2.2.1.1.1.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use semba_nt::{FileTime, WideString};

use super::SEPARATOR;

const FORMAT: &str = "@GMT-%Y.%m.%d-%H.%M.%S";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotToken(pub FileTime);

impl SnapshotToken {
    /// Takes the first token out of a path.
    pub fn take_from(path: &mut WideString) -> Option<Self> {
        let mut names: Vec<_> = path.split(|&unit| unit == SEPARATOR).collect();
        let (index, token) =
            names.iter().enumerate().find_map(|(index, name)| Some((index, Self::parse(name)?)))?;
        names.remove(index);
        *path = WideString(names.join(&SEPARATOR));
        Some(token)
    }

    fn parse(name: &[u16]) -> Option<Self> {
        let time = DateTime::strptime(FORMAT, String::from_utf16(name).ok()?).ok()?;
        Some(Self(FileTime::from_unix(Offset::UTC.to_timestamp(time).ok()?.as_second(), 0)))
    }

    pub(crate) fn to_text(self) -> WideString {
        Timestamp::from_second(self.0.to_unix().0)
            .unwrap_or_default()
            .strftime(FORMAT)
            .to_string()
            .as_str()
            .into()
    }
}
