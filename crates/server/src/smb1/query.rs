//! Telling about a file or a volume, [MS-CIFS] 3.3.5.11, 3.3.5.29, 3.3.5.46 and 3.3.5.58.5 to 3.3.5.58.8.

use semba_fs::{Metadata, Open, OpenRequest};
use semba_nt::info::{BasicInfo, FileInfoClass, Info, StandardInfo};
use semba_nt::{AccessMask, NtStatus, WideString};
use semba_wire::smb1::{
    AllInfo, AllocationInfo, CoreInfo, DiskInfo, DosInfo, FeaList, FsLevel, GeaList, InfoLevel, LabelInfo,
    Layout, PathInfoRequest, QueryDiskRequest, QueryFileRequest, QueryInformation2Request,
    QueryInformationRequest, Transaction, UnixTime, Zone, capped_size,
};

use super::context::{Context, Outcome, Stop};
use super::transaction::Answer;
use super::{names, unix};

/// The transaction cuts an answer down to what the client takes.
const NO_LIMIT: usize = 1 << 20;

fn dos_info(metadata: &Metadata, zone: Zone) -> DosInfo {
    DosInfo::new(metadata.times, metadata.size, metadata.allocation_size, metadata.attributes, zone)
}

pub(super) fn core(cx: &mut Context<'_>, request: QueryInformationRequest) -> Outcome {
    let Metadata { attributes, times, size, .. } =
        cx.visit(&OpenRequest::new(&request.path, AccessMask::READ_ATTRIBUTES))?.metadata;
    let last_write = UnixTime::new(times.last_write, cx.state.agreement.zone);
    cx.reply(&CoreInfo { attributes: attributes.into(), last_write, size: capped_size(size) })
}

pub(super) fn lanman(cx: &mut Context<'_>, request: QueryInformation2Request) -> Outcome {
    let metadata = cx.open(request.fid)?.metadata()?;
    cx.reply(&dos_info(&metadata, cx.state.agreement.zone))
}

pub(super) fn path(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let PathInfoRequest { level, path } = cx.parameters(transaction)?;
    let reads_attributes = matches!(level, InfoLevel::EAS_FROM_LIST | InfoLevel::ALL_EAS)
        || level.class() == Some(FileInfoClass::FULL_EA);
    let mut request = OpenRequest::new(&path, AccessMask::READ_ATTRIBUTES);
    request.access.set(AccessMask::READ_EA, reads_attributes);
    request.follows_link = !matches!(level, InfoLevel::UNIX_BASIC | InfoLevel::UNIX_LINK);
    match cx.visit(&request) {
        Ok(_) | Err(Stop::Failed(NtStatus::OBJECT_NAME_NOT_FOUND)) if level == InfoLevel::IS_NAME_VALID => {
            Ok(Answer::of_info(Vec::new()))
        }
        opened => describe(cx, &opened?.open, level, &transaction.payload.data).map(Answer::of_info),
    }
}

pub(super) fn file(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let QueryFileRequest { fid, level } = cx.parameters(transaction)?;
    let open = cx.open(fid)?;
    describe(cx, &open, level, &transaction.payload.data).map(Answer::of_info)
}

fn describe(cx: &Context<'_>, open: &Open, level: InfoLevel, input: &[u8]) -> Outcome<Vec<u8>> {
    let (charset, zone) = (cx.charset, cx.state.agreement.zone);
    let basic = |Metadata { times, attributes, .. }| BasicInfo { times, attributes };
    let class = match level {
        InfoLevel::STANDARD => return Ok(dos_info(&open.metadata()?, zone).to_bytes()?),
        InfoLevel::EAS => {
            let metadata = open.metadata()?;
            return Ok([dos_info(&metadata, zone).to_bytes()?, metadata.ea_size.to_bytes()?].concat());
        }
        InfoLevel::EAS_FROM_LIST => {
            let GeaList(wanted) =
                GeaList::from_buffer(input, charset).map_err(|_| NtStatus::EA_LIST_INCONSISTENT)?;
            return Ok(FeaList(open.extended_attributes(&wanted)?.0).to_buffer(charset)?);
        }
        InfoLevel::ALL_EAS => return Ok(FeaList(open.extended_attributes(&[])?.0).to_buffer(charset)?),
        InfoLevel::BASIC => return Ok(basic(open.metadata()?).to_bytes()?),
        InfoLevel::UNIX_BASIC | InfoLevel::UNIX_LINK => return unix::describe(open, level, charset),
        InfoLevel::QUERY_STANDARD => FileInfoClass::STANDARD,
        InfoLevel::QUERY_EA_SIZE => FileInfoClass::EA,
        InfoLevel::QUERY_NAME => FileInfoClass::NAME,
        InfoLevel::QUERY_ALL => FileInfoClass::ALL,
        InfoLevel::QUERY_ALTERNATE_NAME => FileInfoClass::ALTERNATE_NAME,
        InfoLevel::QUERY_STREAMS => FileInfoClass::STREAM,
        InfoLevel::QUERY_COMPRESSION => FileInfoClass::COMPRESSION,
        _ => level.class().ok_or(NtStatus::INVALID_LEVEL)?,
    };
    // Even passed through, this class has the layout of SMB1.
    if class == FileInfoClass::ALL {
        let metadata @ Metadata { allocation_size, size: end_of_file, links, ea_size, .. } =
            open.metadata()?;
        let (delete_pending, directory) = (open.is_delete_pending()?, open.is_folder());
        let standard = StandardInfo { allocation_size, end_of_file, links, delete_pending, directory };
        let name = names::beneath(&[], &open.path()?);
        return Ok(AllInfo { basic: basic(metadata), standard, ea_size, name }.to_buffer(charset)?);
    }
    let mut data = Vec::new();
    _ = open.query(class, NO_LIMIT, &mut data)?;
    Ok(data)
}

pub(super) fn disk(cx: &mut Context<'_>, _: QueryDiskRequest) -> Outcome {
    let size = cx.tree()?.volume()?.size()?;
    let bytes = |units: u64| {
        units.saturating_mul(u64::from(size.sectors_per_unit) * u64::from(size.bytes_per_sector))
    };
    cx.reply(&DiskInfo::new(bytes(size.total_units), bytes(size.available_units), cx.state.speaks_dos()))
}

pub(super) fn volume(cx: &mut Context<'_>, transaction: &Transaction) -> Outcome<Answer> {
    let (level, tree): (FsLevel, _) = (cx.parameters(transaction)?, cx.tree()?);
    let (volume, label) = (tree.volume()?, WideString::from(tree.grant.share.name()));
    let mut data = Vec::new();
    match level {
        FsLevel::ALLOCATION => {
            let size = volume.size()?;
            let info = AllocationInfo {
                file_system_id: 0,
                sectors_per_unit: size.sectors_per_unit,
                total_units: capped_size(size.total_units),
                available_units: capped_size(size.available_units),
                bytes_per_sector: u16::try_from(size.bytes_per_sector).unwrap_or(u16::MAX),
            };
            data = info.to_bytes()?;
        }
        FsLevel::LABEL => {
            data = LabelInfo { serial_number: volume.serial_number(), label }.to_buffer(cx.charset)?;
        }
        FsLevel::UNIX_VERSION => data = unix::VERSION.to_bytes()?,
        FsLevel::POSIX => data = unix::volume_info(volume)?.to_bytes()?,
        _ => _ = volume.query(level.class().ok_or(NtStatus::INVALID_LEVEL)?, &label, NO_LIMIT, &mut data)?,
    }
    cx.answer(&semba_wire::smb1::Empty, data)
}
