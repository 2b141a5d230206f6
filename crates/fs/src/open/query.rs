//! Telling about a file, [MS-FSA] 2.1.5.12.

use semba_nt::codec::Writer;
use semba_nt::info::{
    AllInfo, AttributeTagInfo, BasicInfo, CompressionInfo, EaList, ExtendedAttribute, FileInfoClass, IdInfo,
    Info, ListWriter, NameInfo, NetworkOpenInfo, StandardInfo, StreamEntry, StreamList, SymbolicLink,
};
use semba_nt::{AccessMask, FileAttributes, NtStatus, WideString, ensure};

use super::{Flavor, Open};
use crate::Metadata;
use crate::metadata::in_clusters;
use crate::name::{SEPARATOR, short_name, to_wire};
use crate::storage::{Kind, Result, Stat};
use crate::stored::Stored;
use crate::volume::client_path;

/// Whether an answer fitted the room that the client gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Fit {
    Whole,
    Cut,
}

impl Fit {
    pub fn status(self) -> NtStatus {
        if self == Self::Whole { NtStatus::SUCCESS } else { NtStatus::BUFFER_OVERFLOW }
    }

    /// Appends what fits in `limit`, which must not be below `smallest`.
    pub(crate) fn append(bytes: &[u8], smallest: usize, limit: usize, out: &mut Vec<u8>) -> Result<Self> {
        ensure(limit >= smallest, NtStatus::INFO_LENGTH_MISMATCH)?;
        out.extend_from_slice(&bytes[..bytes.len().min(limit)]);
        Ok(if bytes.len() <= limit { Self::Whole } else { Self::Cut })
    }
}

impl Open {
    /// Needs no right, as the replies to an open and a close need none.
    pub fn metadata(&self) -> Result<Metadata> {
        let path = self.table().names(self.handle)?.real.path;
        let name = path.file_name().filter(|_| path != self.volume.root.path).unwrap_or_default();
        self.complete(Metadata::new(&self.volume, name, &self.node.stat()?, &Stored::of(&*self.node)?)?)
    }

    /// The file as POSIX sees it.
    pub fn stat(&self) -> Result<Stat> {
        self.node.stat()
    }

    /// Adds to the metadata of the file what is particular to this open.
    pub(super) fn complete(&self, file: Metadata) -> Result<Metadata> {
        let mut metadata = if self.is_named_stream { file.of_stream(self.size()?) } else { file };
        metadata.attributes.set(FileAttributes::REPARSE_POINT, self.shows_link());
        let status = self.table().status(self.handle)?;
        metadata.allocation_size = metadata.allocation_size.max(in_clusters(status.reserved));
        self.table().shown_times(self.handle)?.apply(&mut metadata.times);
        metadata.links = metadata.links.saturating_sub(status.link_deleted.into());
        Ok(metadata)
    }

    pub fn is_delete_pending(&self) -> Result<bool> {
        Ok(self.table().status(self.handle)?.delete_pending)
    }

    /// From the root of the share, with no backslash before it, and with the name of a named stream.
    pub fn path(&self) -> Result<WideString> {
        let status = self.table().status(self.handle)?;
        let mut path = client_path(&self.volume.root.path, &status.path);
        path.0.extend(status.stream.iter().flat_map(|name| ":".encode_utf16().chain(name.encode_utf16())));
        Ok(path)
    }

    /// The 8.3 name, which may be the name itself.
    pub fn short_name(&self) -> Result<WideString> {
        let path = self.table().status(self.handle)?.path;
        let name = path
            .file_name()
            .filter(|_| path != self.volume.root.path)
            .ok_or(NtStatus::OBJECT_NAME_NOT_FOUND)?;
        Ok(short_name(name).unwrap_or_else(|| to_wire(name)))
    }

    /// All of them, or those named. One that is named and not there has an empty value.
    pub fn extended_attributes(&self, names: &[Vec<u8>]) -> Result<EaList> {
        self.require(AccessMask::READ_EA)?;
        ensure(!self.is_named_stream, NtStatus::INVALID_PARAMETER)?;
        let all = Stored::of(&*self.node)?.extended_attributes()?;
        let find = |name: &Vec<u8>| {
            let known = all.iter().find(|ea| ea.name.eq_ignore_ascii_case(name)).cloned();
            known.unwrap_or_else(|| ExtendedAttribute { name: name.clone(), ..ExtendedAttribute::default() })
        };
        // Each name once, or a short request could ask for one large value many times.
        let mut seen = foldhash::HashSet::default();
        let chosen = names.iter().filter(|name| seen.insert(name.to_ascii_uppercase())).map(find).collect();
        Ok(EaList(if names.is_empty() { all } else { chosen }))
    }

    /// Appends as many extended attributes as fit in `limit`, and says how many that was.
    pub fn write_extended_attributes(
        list: &[ExtendedAttribute],
        limit: usize,
        out: &mut Vec<u8>,
    ) -> Result<usize> {
        let mut writer = ListWriter::new(out, limit, ExtendedAttribute::ALIGNMENT);
        let count = list.iter().take_while(|ea| writer.push(|writer| ea.encode(writer))).count();
        ensure(!list.is_empty(), NtStatus::NO_EAS_ON_FILE)?;
        ensure(count > 0, NtStatus::BUFFER_TOO_SMALL).map(|()| count)
    }

    pub fn stream_list(&self) -> Result<StreamList> {
        let entry = |name: &str, size| StreamEntry {
            name: format!(":{name}:$DATA").as_str().into(),
            size,
            allocation_size: in_clusters(size),
        };
        let (stat, streams) = (self.node.stat()?, self.streams()?);
        let content = (stat.kind != Kind::Folder)
            .then(|| entry("", if stat.kind == Kind::File { stat.size } else { 0 }));
        // A large stream whose file was lost shows as empty, so that it can be seen and deleted.
        let present = streams.names().into_iter().filter(|name| !streams.is_vacant(name, self.flavor));
        let named = present.map(|name| entry(&name, streams.size(&name).unwrap_or_default()));
        Ok(StreamList(content.into_iter().chain(named).collect()))
    }

    /// Appends an information class, in at most `limit` bytes.
    pub fn query(&self, class: FileInfoClass, limit: usize, out: &mut Vec<u8>) -> Result<Fit> {
        use FileInfoClass as Class;
        if matches!(class, Class::BASIC | Class::ALL | Class::NETWORK_OPEN | Class::ATTRIBUTE_TAG) {
            self.require(AccessMask::READ_ATTRIBUTES)?;
        }
        let state = *self.state.lock();
        let (smallest, bytes) = match class {
            Class::BASIC => (40, basic(&self.metadata()?).to_bytes()),
            Class::STANDARD => (24, self.standard(&self.metadata()?)?.to_bytes()),
            Class::INTERNAL => (8, self.volume.file_id(self.handle.file).to_bytes()),
            Class::EA => (4, self.metadata()?.ea_size.to_bytes()),
            Class::ACCESS => (4, self.access.to_bytes()),
            Class::NAME => (8, NameInfo(self.rooted_path()?).to_bytes()),
            Class::NORMALIZED_NAME => (8, NameInfo(self.path()?).to_bytes()),
            Class::ALTERNATE_NAME => (8, NameInfo(self.short_name()?).to_bytes()),
            Class::POSITION => (8, state.position.to_bytes()),
            Class::MODE => (4, state.mode.to_bytes()),
            Class::ALIGNMENT => (4, 0_u32.to_bytes()),
            Class::STREAM => (32, self.stream_list()?.to_bytes()),
            Class::NETWORK_OPEN => (56, NetworkOpenInfo::from(self.metadata()?).to_bytes()),
            Class::ATTRIBUTE_TAG => {
                let reparse_tag = if self.shows_link() { SymbolicLink::TAG } else { 0 };
                (8, AttributeTagInfo { attributes: self.metadata()?.attributes, reparse_tag }.to_bytes())
            }
            Class::POSIX if self.flavor == Flavor::Posix => (80, self.posix_info()?.to_bytes()),
            Class::COMPRESSION => (
                16,
                CompressionInfo { compressed_size: self.metadata()?.size, ..CompressionInfo::default() }
                    .to_bytes(),
            ),
            Class::ID => {
                let file_id = u128::from(self.volume.file_id(self.handle.file)).to_le_bytes();
                (24, IdInfo { volume_serial_number: self.volume.serial_number().into(), file_id }.to_bytes())
            }
            // [MS-FSCC] 2.4.48
            Class::STANDARD_LINK => {
                let StandardInfo { links, delete_pending, directory, .. } =
                    self.standard(&self.metadata()?)?;
                let total = links.saturating_add(delete_pending.into());
                (
                    12,
                    Writer::collect(|writer| {
                        _ = writer.put(links).put(total).put(delete_pending).put(directory).zeros(2);
                    }),
                )
            }
            Class::ALL => {
                let metadata = self.metadata()?;
                let all = AllInfo {
                    basic: basic(&metadata),
                    standard: self.standard(&metadata)?,
                    file_id: metadata.id,
                    ea_size: metadata.ea_size,
                    access: self.access,
                    position: state.position,
                    mode: state.mode,
                    alignment: 0,
                    name: self.rooted_path()?,
                };
                (104, all.to_bytes())
            }
            Class::FULL_EA => {
                let EaList(list) = self.extended_attributes(&[])?;
                let count = Self::write_extended_attributes(&list, limit, out)?;
                return Ok(if count == list.len() { Fit::Whole } else { Fit::Cut });
            }
            _ => return Err(NtStatus::INVALID_INFO_CLASS),
        };
        Fit::append(&bytes?, smallest, limit, out)
    }

    fn rooted_path(&self) -> Result<WideString> {
        Ok(WideString([&[SEPARATOR], &*self.path()?].concat()))
    }

    fn standard(&self, metadata: &Metadata) -> Result<StandardInfo> {
        Ok(StandardInfo {
            allocation_size: metadata.allocation_size,
            end_of_file: metadata.size,
            links: metadata.links,
            delete_pending: self.is_delete_pending()?,
            directory: self.is_folder(),
        })
    }
}

fn basic(metadata: &Metadata) -> BasicInfo {
    BasicInfo { times: metadata.times, attributes: metadata.attributes }
}
