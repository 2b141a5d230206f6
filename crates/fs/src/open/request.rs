//! The arguments of an open, and what comes of it.

use semba_nt::info::ExtendedAttribute;
use semba_nt::security::SecurityDescriptor;
use semba_nt::{
    AccessMask, CreateAction, CreateDisposition, CreateOptions, FileAttributes, FileTime, NtStatus,
    ShareAccess, ensure,
};

use crate::name::{ClientPath, StreamPart};
use crate::stored::Stored;
use crate::{CacheGrant, CacheRequest, Metadata, Open};

#[derive(Clone, Debug)]
pub struct OpenRequest<'a> {
    /// From the root of the share, with or without a backslash before it.
    pub path: &'a [u16],
    pub access: AccessMask,
    pub share: ShareAccess,
    pub disposition: CreateDisposition,
    pub options: CreateOptions,
    /// This and the next three are for a file that is made or overwritten.
    pub attributes: FileAttributes,
    pub allocation_size: u64,
    pub extended_attributes: &'a [ExtendedAttribute],
    pub security: Option<&'a SecurityDescriptor>,
    pub cache: Option<CacheRequest>,
    /// Opens of one group never conflict, as those of one DOS machine in compatibility mode.
    pub sharing_group: Option<u64>,
    /// False to open a symbolic link in the last name itself.
    pub follows_link: bool,
    /// Letter case counts in the last name, and in any that the open gives the file.
    pub exact_names: bool,
    /// The Unix mode of a file that is made.
    pub permissions: Option<u64>,
    pub purpose: Purpose,
    pub flavor: Flavor,
    /// The time of the snapshot to open the file in.
    pub snapshot: Option<FileTime>,
}

/// Whose rules an open follows, where they differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavor {
    Windows,
    /// An empty stream counts as none, and a folder can be renamed while files in it are open.
    Apple,
    /// Names are exact, links are not followed at the end of a path, and no open holds up a delete or a rename.
    Posix,
}

/// What an open that lasts for one request is for. It breaks just the caches that this needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Any,
    Rename,
    Resize,
}

#[derive(Debug)]
pub struct Opened {
    pub open: Open,
    pub action: CreateAction,
    pub metadata: Metadata,
    /// `None` if nothing was asked for.
    pub cache: Option<CacheGrant>,
    /// All that the caller could have asked for.
    pub maximal_access: AccessMask,
}

impl<'a> OpenRequest<'a> {
    /// Opens what exists, and shares everything.
    pub fn new(path: &'a [u16], access: AccessMask) -> Self {
        Self {
            path,
            access,
            share: ShareAccess::all(),
            disposition: CreateDisposition::Open,
            options: CreateOptions::empty(),
            attributes: FileAttributes::empty(),
            allocation_size: 0,
            extended_attributes: &[],
            security: None,
            cache: None,
            sharing_group: None,
            follows_link: true,
            exact_names: false,
            permissions: None,
            purpose: Purpose::Any,
            flavor: Flavor::Windows,
            snapshot: None,
        }
    }

    pub(super) fn overwrites(&self) -> bool {
        use CreateDisposition::{Overwrite, OverwriteIf, Supersede};
        matches!(self.disposition, Supersede | Overwrite | OverwriteIf)
    }

    pub(super) fn may_create(&self) -> bool {
        !matches!(self.disposition, CreateDisposition::Open | CreateDisposition::Overwrite)
    }

    pub(super) fn deletes_on_close(&self) -> bool {
        self.options.contains(CreateOptions::DELETE_ON_CLOSE)
    }

    pub(super) fn has_exact_names(&self) -> bool {
        self.exact_names || self.flavor == Flavor::Posix
    }

    /// A POSIX client follows links itself. It means the link if it says so, or if it only renames or deletes.
    pub(super) fn stops_at_link(&self) -> bool {
        let only_handles =
            (self.access - AccessMask::READ_ATTRIBUTES - AccessMask::SYNCHRONIZE) == AccessMask::DELETE;
        self.flavor == Flavor::Posix
            && !self.options.contains(CreateOptions::OPEN_REPARSE_POINT)
            && !only_handles
    }

    /// The rights that are asked for by name.
    pub(super) fn named_rights(&self) -> AccessMask {
        self.access.expand_generic() - AccessMask::MAXIMUM_ALLOWED
    }

    /// What the open gets, of the rights that the caller has.
    pub(super) fn granted(&self, rights: AccessMask) -> Result<AccessMask, NtStatus> {
        let mut needed = self.named_rights();
        needed.set(AccessMask::DELETE, needed.contains(AccessMask::DELETE) || self.deletes_on_close());
        // Over a network there is nothing to wait on, and Windows gives this right to all.
        ensure((rights | AccessMask::SYNCHRONIZE).contains(needed), NtStatus::ACCESS_DENIED)?;
        let granted =
            if self.access.contains(AccessMask::MAXIMUM_ALLOWED) { rights | needed } else { needed };
        ensure(!granted.is_empty(), NtStatus::ACCESS_DENIED).map(|()| granted)
    }

    /// Whether it must be a folder, or must not. `None` if either will do. [MS-FSA] 2.1.5.1, phase 7.
    pub(super) fn wants_folder(&self, path: &ClientPath) -> Option<bool> {
        if self.options.contains(CreateOptions::DIRECTORY_FILE) || path.stream == StreamPart::Index {
            return Some(true);
        }
        (self.options.contains(CreateOptions::NON_DIRECTORY_FILE) || path.stream != StreamPart::Unspecified)
            .then_some(false)
    }

    /// [MS-FSA] 2.1.5.1, phase 1.
    pub(super) fn validate(&self) -> Result<ClientPath, NtStatus> {
        const UNDEFINED_OPTIONS: u32 = 0xFF00_0000;
        const UNDEFINED_RIGHTS: u32 = 0x0CE0_FE00;
        const VALID_ATTRIBUTES: u32 = 0x005A_FFB7;
        const UNSUPPORTED: CreateOptions = CreateOptions::OPEN_BY_FILE_ID
            .union(CreateOptions::CREATE_TREE_CONNECTION)
            .union(CreateOptions::RESERVE_OPFILTER);
        let (options, rights) = (self.options, self.access.expand_generic());
        ensure(options.bits() & UNDEFINED_OPTIONS == 0, NtStatus::INVALID_PARAMETER)?;
        ensure(!options.intersects(UNSUPPORTED), NtStatus::NOT_SUPPORTED)?;
        ensure(!rights.is_empty() && rights.bits() & UNDEFINED_RIGHTS == 0, NtStatus::ACCESS_DENIED)?;
        let folder_conflict = options.contains(CreateOptions::NON_DIRECTORY_FILE)
            || self.overwrites()
            || self.attributes.contains(FileAttributes::TEMPORARY);
        let is_valid = ShareAccess::all().contains(self.share)
            && self.attributes.bits() & !VALID_ATTRIBUTES == 0
            && !(options.contains(CreateOptions::DIRECTORY_FILE) && folder_conflict)
            && (!self.deletes_on_close()
                || rights.intersects(AccessMask::DELETE | AccessMask::MAXIMUM_ALLOWED));
        ensure(is_valid, NtStatus::INVALID_PARAMETER)?;
        ensure(!rights.contains(AccessMask::ACCESS_SYSTEM_SECURITY), NtStatus::PRIVILEGE_NOT_HELD)?;
        Stored::check_extended_attributes(self.extended_attributes)?;

        let path = ClientPath::parse_as(self.flavor, self.path)?;
        let names_data = matches!(path.stream, StreamPart::Content | StreamPart::Named(_));
        ensure(!(names_data && options.contains(CreateOptions::DIRECTORY_FILE)), NtStatus::NOT_A_DIRECTORY)?;
        ensure(
            !(path.ends_in_separator && self.wants_folder(&path) == Some(false)),
            NtStatus::OBJECT_NAME_INVALID,
        )?;
        Ok(path)
    }
}
