use std::fmt::Debug;

use arbitrary::{Arbitrary, Unstructured};

use super::*;
use crate::{FileAttributes, property};

fn check<T: Info + PartialEq + Debug>(generate: impl Fn(&mut Unstructured<'_>) -> arbitrary::Result<T>) {
    property::check(|source| {
        let value = generate(source)?;
        let bytes = value.to_bytes().map_err(|TooLong| arbitrary::Error::IncorrectFormat)?;
        assert_eq!(T::decode(&bytes), Ok(value));
        property::damage(&bytes, |damaged| _ = T::decode(damaged));
        Ok(())
    });
}

fn survives<T: Info + for<'a> Arbitrary<'a> + PartialEq + Debug>() {
    check::<T>(|source| T::arbitrary(source));
}

/// Any `fixed` bytes and a name make a value, so flags that have no name occur too.
fn survives_with_any_flags<T: Info + PartialEq + Debug>(fixed: usize) {
    check(|source| {
        let name = NameInfo::arbitrary(source)?.to_bytes().unwrap();
        Ok(T::decode(&[source.bytes(fixed)?, &name].concat()).unwrap())
    });
}

fn any_entry(source: &mut Unstructured<'_>) -> arbitrary::Result<DirectoryEntry> {
    Ok(DirectoryEntry {
        name: source.arbitrary()?,
        short_name: source.arbitrary()?,
        file_index: source.arbitrary()?,
        times: source.arbitrary()?,
        end_of_file: source.arbitrary()?,
        allocation_size: source.arbitrary()?,
        attributes: FileAttributes::from_bits_retain(source.arbitrary()?),
        ea_size: source.arbitrary()?,
        reparse_tag: source.arbitrary()?,
        file_id: source.arbitrary()?,
    })
}

#[test]
fn every_class_survives_encoding_and_damage() {
    survives_with_any_flags::<BasicInfo>(40);
    survives::<StandardInfo>();
    survives::<ChangeList>();
    survives_with_any_flags::<NetworkOpenInfo>(56);
    survives_with_any_flags::<AttributeTagInfo>(8);
    survives::<CompressionInfo>();
    survives::<IdInfo>();
    survives::<NameInfo>();
    survives_with_any_flags::<AllInfo>(96);
    survives::<RenameInfo>();
    survives::<StreamList>();
    survives::<EaList>();
    survives::<EaNames>();
    survives::<FsVolumeInfo>();
    survives::<FsSizeInfo>();
    survives::<FsFullSizeInfo>();
    survives::<FsDeviceInfo>();
    survives::<FsSectorSizeInfo>();
    survives_with_any_flags::<FsAttributeInfo>(8);
}

/// The list of as many entries as fit, and how many those are.
fn list(class: DirectoryClass, entries: &[DirectoryEntry], limit: usize) -> (Vec<u8>, usize) {
    let mut bytes = vec![0xAA];
    let mut list = ListWriter::new(&mut bytes, limit, DirectoryClass::ALIGNMENT);
    let count = entries.iter().take_while(|entry| list.push(|writer| class.encode(entry, writer))).count();
    (bytes.split_off(1), count)
}

#[test]
fn listings_keep_to_their_limit_and_survive_encoding_and_damage() {
    property::check(|source| {
        let (class, limit) = (source.arbitrary()?, source.int_in_range(0..=600)?);
        let entries = (0..4).map(|_| any_entry(source)).collect::<Result<Vec<_>, _>>()?;
        let (bytes, count) = list(class, &entries, limit);
        let decoded = class.decode_list(&bytes).unwrap();
        assert!(bytes.len() <= limit);
        assert!(decoded.iter().map(|entry| &entry.name).eq(entries[..count].iter().map(|entry| &entry.name)));
        assert_eq!(list(class, &decoded, limit), (bytes.clone(), count));
        property::damage(&bytes, |damaged| _ = class.decode_list(damaged));
        Ok(())
    });
}

#[test]
fn names_in_listings_start_where_the_specification_says() {
    let offsets = [
        (1, 64),
        (2, 68),
        (3, 94),
        (12, 12),
        (37, 104),
        (38, 80),
        (60, 88),
        (78, 80),
        (79, 106),
        (80, 96),
        (81, 122),
    ];
    for (code, offset) in offsets {
        let class = DirectoryClass::try_from(FileInfoClass(code)).unwrap();
        let (bytes, _) = list(class, &[DirectoryEntry { name: "a".into(), ..Default::default() }], 200);
        assert_eq!((class.fixed_size(), &bytes[offset..]), (offset, &b"a\0"[..]), "{class:?}");
    }
}

#[test]
fn a_short_rename_is_padded_but_read_either_way() {
    let rename = RenameInfo { replace: true, root_directory: 0, path: "b".into() };
    let bytes = rename.to_bytes().unwrap();
    assert_eq!(bytes, b"\x01\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x02\0\0\0b\0\0\0");
    assert_eq!(RenameInfo::decode(&bytes[..22]), Ok(rename));
}

#[test]
fn an_entry_cannot_overlap_the_next() {
    let overlapping = b"\x08\0\0\0\x04abc\0\0\0\0\x01x\0";
    assert_eq!(EaNames::decode(overlapping), Err(DecodeError::OutOfBounds));
}
