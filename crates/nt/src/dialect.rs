//! The versions of the protocol.

use std::fmt;
use std::str::FromStr;

/// A version of SMB. Older ones compare as less.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// The Core protocol.
    Core,
    /// Core with raw transfers.
    CorePlus,
    /// LAN Manager 1.0.
    Lanman1,
    /// LAN Manager 2.0 and 2.1.
    Lanman2,
    /// NT LM 0.12, the last of SMB1.
    Nt1,
    /// SMB 2.0.2.
    Smb202,
    /// SMB 2.1.
    Smb210,
    /// SMB 3.0, the first with encryption.
    Smb300,
    /// SMB 3.0.2.
    Smb302,
    /// SMB 3.1.1.
    Smb311,
}

impl Dialect {
    /// Every dialect, oldest first.
    pub const ALL: &[Self] = &[
        Self::Core,
        Self::CorePlus,
        Self::Lanman1,
        Self::Lanman2,
        Self::Nt1,
        Self::Smb202,
        Self::Smb210,
        Self::Smb300,
        Self::Smb302,
        Self::Smb311,
    ];

    /// The name used on the command line and in the configuration.
    pub fn name(self) -> &'static str {
        match self {
            Self::Core => "core",
            Self::CorePlus => "coreplus",
            Self::Lanman1 => "lanman1",
            Self::Lanman2 => "lanman2",
            Self::Nt1 => "nt1",
            Self::Smb202 => "2.0.2",
            Self::Smb210 => "2.1",
            Self::Smb300 => "3.0",
            Self::Smb302 => "3.0.2",
            Self::Smb311 => "3.1.1",
        }
    }

    /// Whether this is NT LM 0.12 or older.
    pub fn is_smb1(self) -> bool {
        self <= Self::Nt1
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A name that is no dialect's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the dialects are {}", Dialect::ALL.iter().map(|dialect| dialect.name()).collect::<Vec<_>>().join(", "))]
#[non_exhaustive]
pub struct UnknownDialect;

impl FromStr for Dialect {
    type Err = UnknownDialect;

    fn from_str(name: &str) -> Result<Self, UnknownDialect> {
        Self::ALL
            .iter()
            .copied()
            .find(|dialect| dialect.name().eq_ignore_ascii_case(name))
            .ok_or(UnknownDialect)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_parse_in_any_letter_case() {
        for dialect in Dialect::ALL {
            assert_eq!(dialect.name().to_uppercase().parse(), Ok(*dialect));
        }
        assert!("3".parse::<Dialect>().unwrap_err().to_string().ends_with("3.0, 3.0.2, 3.1.1"));
    }
}
