//! Windows time stamps.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

const TICKS_PER_SECOND: i64 = 10_000_000;
const NANOSECONDS_PER_TICK: u32 = 100;
const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;

/// Ticks of 100 ns since the start of 1601 in UTC, [MS-FSCC] 2.1.1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct FileTime(pub i64);

crate::field_as!(FileTime, i64, |ticks| Ok(Self(ticks)), |this| this.0);

impl FileTime {
    /// No time: unknown in a reply, "leave it" in a request.
    pub const UNSET: Self = Self(0);

    /// A time outside the range of the type becomes the nearest one inside.
    #[inline]
    pub fn from_unix(seconds: i64, nanoseconds: u32) -> Self {
        let ticks = seconds.saturating_add(SECONDS_FROM_1601_TO_1970).saturating_mul(TICKS_PER_SECOND);
        Self(ticks.saturating_add((nanoseconds / NANOSECONDS_PER_TICK).into()).max(0))
    }

    /// Seconds since 1970, and the nanoseconds after that second.
    pub fn to_unix(self) -> (i64, u32) {
        let ticks = u32::try_from(self.0.rem_euclid(TICKS_PER_SECOND)).unwrap_or_default();
        (self.0.div_euclid(TICKS_PER_SECOND) - SECONDS_FROM_1601_TO_1970, ticks * NANOSECONDS_PER_TICK)
    }

    /// `None` if the time is unset, or one that the platform cannot hold.
    pub fn to_system_time(self) -> Option<SystemTime> {
        let (seconds, nanoseconds) = (self.0 > 0).then(|| self.to_unix())?;
        let distance = Duration::from_secs(seconds.unsigned_abs());
        let second =
            if seconds < 0 { UNIX_EPOCH.checked_sub(distance) } else { UNIX_EPOCH.checked_add(distance) };
        second?.checked_add(Duration::from_nanos(nanoseconds.into()))
    }
}

impl From<SystemTime> for FileTime {
    fn from(time: SystemTime) -> Self {
        let ticks = |span: Duration| {
            i64::try_from(span.as_nanos() / u128::from(NANOSECONDS_PER_TICK)).unwrap_or(i64::MAX)
        };
        let since_1970 =
            time.duration_since(UNIX_EPOCH).map_or_else(|before| -ticks(before.duration()), ticks);
        Self(Self::from_unix(0, 0).0.saturating_add(since_1970).max(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn converts_on_both_sides_of_1970() {
        assert_eq!(FileTime::from(UNIX_EPOCH), FileTime(116_444_736_000_000_000));
        for (seconds, nanoseconds) in [(981_173_106, 500), (-1, 999_999_900)] {
            let time = FileTime::from_unix(seconds, nanoseconds);
            assert_eq!(time.to_unix(), (seconds, nanoseconds));
            assert_eq!(time.to_system_time().map(FileTime::from), Some(time));
        }
    }

    #[test]
    fn extremes_saturate() {
        assert_eq!(FileTime::from_unix(i64::MIN, 0), FileTime::UNSET);
        assert_eq!(FileTime::from_unix(i64::MAX, 999_999_999), FileTime(i64::MAX));
        assert_eq!(FileTime(i64::MIN).to_system_time(), None);
    }
}
