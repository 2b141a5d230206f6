//! What the store holds, and its format on disk.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use semba_auth::{Key, Secrets};
use semba_nt::CodePage;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::AccountError;
use crate::settings::Name;

const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    #[serde(rename = "users")]
    pub(crate) entries: BTreeMap<Name, Entry>,
    /// The code pages in which a new member of each group needs an LM hash. It is `None` until the
    /// store has followed a server's settings.
    pub(super) lm_groups: Option<BTreeMap<Name, BTreeSet<u16>>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Entry {
    pub(crate) hashes: Option<Hashes>,
    pub(crate) groups: Vec<Name>,
    /// A server forgets the account's wrong passwords when this changes.
    pub(crate) unlocks: u64,
    pub(super) in_settings: bool,
    pub(super) password_in_settings: bool,
    /// Of the devices that need an LM hash for this account.
    pub(super) lm_code_pages: BTreeSet<u16>,
}

/// The hashes of one password.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "StoredHashes", try_from = "StoredHashes")]
pub(crate) struct Hashes {
    pub(crate) nt: Key,
    /// A password outside ASCII has another in each code page.
    pub(crate) lm: Vec<Key>,
}

impl Hashes {
    pub(crate) fn new(password: &str, lm_code_pages: &BTreeSet<u16>) -> Self {
        let pages = lm_code_pages.iter().copied().filter_map(CodePage::new);
        let mut lm: Vec<_> = pages.filter_map(|page| Secrets::from_password(password, page).lm).collect();
        lm.dedup();
        Self { nt: Secrets::from_password(password, CodePage::default()).nt, lm }
    }
}

impl Entry {
    pub(super) fn set_password(&mut self, password: &str) -> Result<(), AccountError> {
        if password.is_empty() {
            return Err(AccountError::EmptyPassword);
        }
        self.hashes = Some(Hashes::new(password, &self.lm_code_pages));
        Ok(())
    }

    pub(super) fn unlock(&mut self) {
        self.unlocks = self.unlocks.wrapping_add(1);
    }

    pub(super) fn need_lm(&mut self, code_pages: BTreeSet<u16>) {
        if let Some(hashes) = self.hashes.as_mut().filter(|_| code_pages.is_empty()) {
            hashes.lm.clear();
        }
        self.lm_code_pages = code_pages;
    }
}

pub(super) enum Unreadable {
    Damaged,
    TooNew,
}

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    #[serde(flatten)]
    ledger: &'a Ledger,
}

impl Ledger {
    pub(crate) fn with_passwords(&self) -> impl Iterator<Item = (&Name, &Entry)> {
        self.entries.iter().filter(|(_, entry)| entry.hashes.is_some())
    }

    /// The parser's message is left out, since it may quote a hash.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Heading {
            version: u32,
        }
        if serde_json::from_slice::<Heading>(bytes).map_err(|_| Unreadable::Damaged)?.version > VERSION {
            return Err(Unreadable::TooNew);
        }
        serde_json::from_slice(bytes).map_err(|_| Unreadable::Damaged)
    }

    pub(super) fn encode(&self) -> io::Result<Zeroizing<Vec<u8>>> {
        // Room from the start: a vector that grows leaves copies behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity((self.entries.len() + 1) * 1024));
        serde_json::to_writer_pretty(&mut *bytes, &Document { version: VERSION, ledger: self })?;
        bytes.push(b'\n');
        Ok(bytes)
    }
}

/// In hexadecimal.
#[derive(Serialize, Deserialize)]
struct StoredHashes {
    nt: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    lm: Vec<String>,
}

impl Drop for StoredHashes {
    fn drop(&mut self) {
        self.lm.iter_mut().chain([&mut self.nt]).for_each(zeroize::Zeroize::zeroize);
    }
}

impl From<Hashes> for StoredHashes {
    fn from(hashes: Hashes) -> Self {
        let hex = |key: &Key| format!("{:032x}", u128::from_be_bytes(*key.as_bytes()));
        Self { nt: hex(&hashes.nt), lm: hashes.lm.iter().map(hex).collect() }
    }
}

impl TryFrom<StoredHashes> for Hashes {
    type Error = &'static str;

    fn try_from(stored: StoredHashes) -> Result<Self, Self::Error> {
        let key = |hex: &String| match u128::from_str_radix(hex, 16) {
            Ok(number) if hex.len() == 32 => Ok(Key::new(number.to_be_bytes())),
            _ => Err("a hash has 32 hexadecimal digits"),
        };
        Ok(Self { nt: key(&stored.nt)?, lm: stored.lm.iter().map(key).collect::<Result<_, _>>()? })
    }
}

impl Serialize for Name {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.as_str().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(String::deserialize(deserializer)?.as_str().into())
    }
}
