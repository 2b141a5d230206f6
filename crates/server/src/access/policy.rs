//! The policy: from a peer's address to the terms that it gets. Nothing else weakens the defaults.

use std::collections::BTreeSet;
use std::net::IpAddr;

use semba_auth::PasswordForm;
use semba_nt::{CodePage, Dialect};

use super::shares::Right;
use crate::settings::Name;
use crate::{Device, Protection, Security, Settings};

pub(super) const DEFAULT_CODE_PAGE: u16 = 850;

/// The least that a peer must do, and the most that it may see.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    pub(crate) oldest_dialect: Dialect,
    /// The weakest form that is accepted.
    pub(crate) passwords: PasswordForm,
    pub(crate) signing: Protection,
    /// For whole sessions. A share may require it as well.
    pub(crate) encryption: Protection,
    pub(crate) security: Security,
    pub(crate) code_page: CodePage,
    /// The commands of the CIFS Extensions draft are known.
    pub(crate) cifs_extensions: bool,
    /// The entry that these terms come from.
    pub(super) device: Option<Device>,
}

/// The terms of the device whose `from` matches most specifically, else those for everyone.
pub(super) fn terms(settings: &Settings, address: IpAddr) -> Terms {
    let closeness = |device: &Device| device.from.iter().filter_map(|network| network.matches(address)).max();
    let matching = settings.devices.iter().filter_map(|device| Some((closeness(device)?, device)));
    Terms::of(settings, matching.max_by_key(|(closeness, _)| *closeness).map(|(_, device)| device))
}

/// All the terms that some address gets: first those for everyone, then each device's.
pub(super) fn all_terms(settings: &Settings) -> impl Iterator<Item = Terms> {
    [None].into_iter().chain(settings.devices.iter().map(Some)).map(|device| Terms::of(settings, device))
}

/// The code pages of the peers that may log in as this user with LM, and get something for it.
/// Plaintext counts, since old clients send it in capitals, which only the LM hash matches.
pub(crate) fn lm_code_pages(settings: &Settings, user: &Name, groups: &BTreeSet<Name>) -> BTreeSet<u16> {
    let is_of_use = |terms: &Terms| {
        let mut shares = settings.shares.iter().filter(|share| terms.shows(&share.name));
        shares.any(|share| Right::of_user(share, user, groups) > Right::of_guest(share))
    };
    all_terms(settings)
        .filter(|terms| terms.passwords <= PasswordForm::Lm && terms.security == Security::User)
        .filter(is_of_use)
        .map(|terms| terms.device.and_then(|device| device.code_page).unwrap_or(DEFAULT_CODE_PAGE))
        .collect()
}

impl Terms {
    fn of(settings: &Settings, device: Option<&Device>) -> Self {
        let strict = Self {
            oldest_dialect: Dialect::Smb202,
            passwords: PasswordForm::NtlmV2,
            signing: settings.signing,
            encryption: settings.encryption,
            security: Security::User,
            code_page: CodePage::default(),
            cifs_extensions: settings.cifs_extensions.is_some(),
            device: None,
        };
        match device {
            Some(device) => Self {
                oldest_dialect: device.oldest_dialect,
                passwords: device.passwords,
                signing: device.signing,
                encryption: device.encryption.unwrap_or(settings.encryption),
                security: device.security.clone(),
                code_page: device.code_page.and_then(CodePage::new).unwrap_or_default(),
                device: Some(device.clone()),
                ..strict
            },
            None if settings.legacy => Self {
                oldest_dialect: Dialect::Core,
                passwords: PasswordForm::Lm,
                signing: Protection::Offered,
                ..strict
            },
            None => strict,
        }
    }

    /// Whether the peer may see and reach a share.
    pub(super) fn shows(&self, share: &Name) -> bool {
        self.device.as_ref().is_none_or(|device| device.reaches(share))
    }

    /// Whether a share's password takes the place of a login.
    pub(crate) fn is_share_level(&self, dialect: Dialect) -> bool {
        self.security == Security::Share && dialect.is_smb1()
    }

    /// What an SMB1 NEGOTIATE reply says of security, [MS-CIFS] 2.2.4.52.2. `asks_for_extended` is the
    /// request's flag for extended security.
    pub(crate) fn smb1_mode(&self, dialect: Dialect, asks_for_extended: bool) -> Smb1Mode {
        let user_level = self.security != Security::Share && dialect >= Dialect::Lanman1;
        // In pass-through the challenge is another server's, and it comes without tokens.
        let is_relayed = matches!(self.security, Security::PassThrough(..));
        let extended = asks_for_extended && user_level && !is_relayed && dialect == Dialect::Nt1;
        // A client sends its password in plaintext only if it gets no challenge.
        let challenge = extended || self.passwords > PasswordForm::Plaintext && dialect >= Dialect::Lanman1;
        let has_key = challenge && self.security == Security::User && dialect == Dialect::Nt1;
        Smb1Mode { user_level, challenge, extended, signing: has_key.then_some(self.signing) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Smb1Mode {
    pub(crate) user_level: bool,
    pub(crate) challenge: bool,
    pub(crate) extended: bool,
    /// `None` where no login gives a key: in share-level mode, with plaintext, with no login and in
    /// pass-through.
    pub(crate) signing: Option<Protection>,
}
