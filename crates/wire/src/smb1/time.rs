//! The times and attributes of DOS, [MS-CIFS] 2.2.1.4 and 2.2.1.2.4.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use semba_nt::{FileAttributes, FileTime, code, flags, record};

/// The server's time zone, in minutes west of UTC. Old commands carry local times, and a client
/// converts them all by the one zone in the negotiate reply, whatever their season.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct Zone(pub i16);

semba_nt::field_as!(Zone, i16, |minutes| Ok(Self(minutes)), |this| this.0);

impl Zone {
    fn local_seconds(self, time: FileTime) -> i64 {
        time.to_unix().0 - i64::from(self.0) * 60
    }

    fn file_time(self, local_seconds: i64) -> FileTime {
        FileTime::from_unix(local_seconds + i64::from(self.0) * 60, 0)
    }
}

code! {
    /// Seconds since 1970 in the server's zone.
    pub struct UnixTime(u32) {
        UNSET = 0,
    }
}

impl UnixTime {
    /// A time outside the range becomes the nearest one inside.
    pub fn new(time: FileTime, zone: Zone) -> Self {
        if time == FileTime::UNSET {
            return Self::UNSET;
        }
        Self(u32::try_from(zone.local_seconds(time).max(1)).unwrap_or(u32::MAX - 1))
    }

    pub fn to_file_time(self, zone: Zone) -> FileTime {
        if matches!(self.0, 0 | u32::MAX) { FileTime::UNSET } else { zone.file_time(self.0.into()) }
    }
}

record! {
    /// A local time from 1980 to 2107, in steps of two seconds. Zero is no time.
    #[derive(Default)]
    pub struct DosTime {
        date: u16,
        time: u16,
    }
}

impl DosTime {
    /// The first and the last second that fit, since 1970.
    const RANGE: (i64, i64) = (315_532_800, 4_354_819_198);

    /// A time outside the range becomes the nearest one inside.
    pub fn new(time: FileTime, zone: Zone) -> Self {
        let second = Timestamp::from_second(zone.local_seconds(time).clamp(Self::RANGE.0, Self::RANGE.1));
        let Some(at) = second.ok().filter(|_| time != FileTime::UNSET) else { return Self::default() };
        let at = Offset::UTC.to_datetime(at);
        let part = |value: i8| u16::from(value.unsigned_abs());
        Self {
            date: (at.year().unsigned_abs() - 1980) << 9 | part(at.month()) << 5 | part(at.day()),
            time: part(at.hour()) << 11 | part(at.minute()) << 5 | (part(at.second()) / 2),
        }
    }

    /// A date that does not exist is no time.
    pub fn to_file_time(self, zone: Zone) -> FileTime {
        let Self { date, time } = self;
        let part = |bits: u16| i8::try_from(bits).unwrap_or(i8::MAX);
        let (year, month, day) = (1980 + i16::from(part(date >> 9)), part(date >> 5 & 15), part(date & 31));
        DateTime::new(year, month, day, part(time >> 11), part(time >> 5 & 63), part(time & 31) * 2, 0)
            .and_then(|at| Offset::UTC.to_timestamp(at))
            .map_or(FileTime::UNSET, |at| zone.file_time(at.as_second()))
    }
}

flags! {
    /// In a search, `HIDDEN`, `SYSTEM` and `DIRECTORY` admit such entries, and the same bits in the
    /// high byte demand them.
    pub struct DosAttributes: u16 {
        const READONLY = 0x01;
        const HIDDEN = 0x02;
        const SYSTEM = 0x04;
        const VOLUME = 0x08;
        const DIRECTORY = 0x10;
        const ARCHIVE = 0x20;
    }
}

impl DosAttributes {
    /// The search that finds everything.
    pub const EVERYTHING: Self = Self::HIDDEN.union(Self::SYSTEM).union(Self::DIRECTORY);

    /// Whether a search with these attributes finds an entry.
    pub fn admits(self, entry: FileAttributes) -> bool {
        let (entry, demanded) =
            (Self::from(entry), Self::from_bits_truncate(self.bits() >> 8) - Self::VOLUME);
        (self | demanded).contains(entry & Self::EVERYTHING) && entry.contains(demanded)
    }
}

impl From<FileAttributes> for DosAttributes {
    fn from(attributes: FileAttributes) -> Self {
        Self::from_bits_truncate(attributes.bits().to_le_bytes()[0].into()) - Self::VOLUME
    }
}

impl From<DosAttributes> for FileAttributes {
    fn from(attributes: DosAttributes) -> Self {
        Self::from_bits_truncate((attributes & DosAttributes::all()).bits().into())
    }
}

/// A size in a field of 32 bits: the largest that fits, if it does not.
pub fn capped_size(size: u64) -> u32 {
    u32::try_from(size).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EAST: Zone = Zone(-60);

    #[test]
    fn times_are_local() {
        // 2001-02-03 04:05:06 UTC.
        let time = FileTime::from_unix(981_173_106, 0);
        let dos = DosTime::new(time, EAST);
        assert_eq!(dos, DosTime { date: 21 << 9 | 2 << 5 | 3, time: 5 << 11 | 5 << 5 | 3 });
        assert_eq!(dos.to_file_time(EAST), time);
        assert_eq!(UnixTime::new(time, EAST), UnixTime(981_173_106 + 3600));
        assert_eq!(UnixTime::new(time, EAST).to_file_time(EAST), time);
    }

    #[test]
    fn times_out_of_range_are_the_nearest_and_bad_dates_are_unset() {
        assert_eq!(DosTime::new(FileTime(1), EAST), DosTime { date: 1 << 5 | 1, time: 0 });
        assert_eq!(DosTime::new(FileTime(i64::MAX), EAST), DosTime { date: 0xFF9F, time: 0xBF7D });
        for bits in [0, 0xFFFF] {
            assert_eq!(DosTime { date: bits, time: bits }.to_file_time(EAST), FileTime::UNSET);
        }
    }

    #[test]
    fn search_attributes_admit_or_demand() {
        let only_folders = DosAttributes::from_bits_retain(0x1000);
        assert!(DosAttributes::empty().admits(FileAttributes::READONLY | FileAttributes::ARCHIVE));
        assert!(!DosAttributes::DIRECTORY.admits(FileAttributes::HIDDEN));
        assert!(
            only_folders.admits(FileAttributes::DIRECTORY) && !only_folders.admits(FileAttributes::NORMAL)
        );
    }
}
