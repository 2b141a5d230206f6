//! The POSIX extensions of SMB 3.1.1.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use semba_nt::info::{FileInfoClass, Info, PosixInfo, RenameInfo, SymbolicLink};
use semba_nt::security::{Ace, AceFlags, Acl, Control, SecurityDescriptor, SecurityInformation};
use semba_nt::{AccessMask, CreateOptions, NtStatus};
use semba_testkit::{Direction, Proxy};
use semba_wire::smb2::*;

use super::{control, list, server_with};
use crate::smb2::raw::{Raw, close, create, write};

fn open(client: &mut Raw, path: &str, mode: u32, options: CreateOptions) -> Result<FileId, NtStatus> {
    let data = &mode.to_le_bytes();
    let contexts = vec![CreateContext { name: CreateContext::POSIX, data }];
    client.open(&CreateRequest { contexts, options, ..create(path) })
}

fn file(client: &mut Raw, path: &str) -> FileId {
    open(client, path, 0o644, CreateOptions::empty()).unwrap()
}

#[test]
fn names_are_exact_and_modes_are_kept_without_their_set_id_bits() {
    let server = server_with("");
    let proxy = Proxy::start(server.address());
    let mut client = Raw::connect(proxy.address());
    let mode = |name: &str| fs::metadata(server.share().join(name)).unwrap().mode() & 0o7777;
    for (name, asked, kept) in [("a", 0o640, 0o640), ("A", 0o6755, 0o755), ("1:2*?", 0o600, 0o600)] {
        let new = open(&mut client, name, asked, CreateOptions::empty()).unwrap();
        let info: PosixInfo = client.query(new, InfoType::File, FileInfoClass::POSIX.0);
        assert_eq!((mode(name), info.ownership.mode), (kept, kept));
    }
    let root = file(&mut client, "");
    list(&mut client, root, FileInfoClass::POSIX, "*");
    let capture = proxy.capture();
    capture.assert_well_formed(Direction::ToClient);
    let names = capture.tshark("smb2.cmd == 14 && smb2.flags.response == 1", &["smb2.filename"]);
    assert_eq!(names, [".,..,1:2*?,A,a"]);

    let with_mode =
        Ace::allow(format!("S-1-5-88-3-{}", 0o4711).parse().unwrap(), AccessMask::empty(), AceFlags::empty());
    let dacl = Some(Acl::new(vec![with_mode]));
    let descriptor =
        SecurityDescriptor { control: Control::DACL_PRESENT, owner: None, group: None, sacl: None, dacl };
    let (file_id, input) = (file(&mut client, "a"), &descriptor.to_bytes().unwrap());
    let additional = SecurityInformation::DACL.bits();
    client.call(&SetInfoRequest { info_type: InfoType::Security, class: 0, input, additional, file_id });
    assert_eq!(mode("a"), 0o711);
    assert!(client.open(&create("a")).is_ok(), "the access list is as it was");
}

#[test]
fn an_open_holds_up_no_delete_and_no_rename() {
    let server = server_with("recycle_bin = '1d'");
    let mut client = Raw::connect(server.address());
    let [deleted, replaced, moved] = ["deleted", "replaced", "moved"].map(|name| {
        let held = file(&mut client, name);
        client.call(&write(held, 0, name.as_bytes()));
        held
    });
    let deleting = open(&mut client, "deleted", 0, CreateOptions::DELETE_ON_CLOSE).unwrap();
    client.call(&close(deleting));
    assert!(!server.share().join("deleted").exists());
    file(&mut client, "deleted");
    let to = RenameInfo { replace: true, root_directory: 0, path: "replaced".into() };
    assert_eq!(client.set(moved, FileInfoClass::RENAME, &to), NtStatus::SUCCESS);
    assert_eq!([deleted, replaced].map(|held| client.content(held)), [&b"deleted"[..], b"replaced"]);

    client.call(&close(deleted));
    assert_eq!(fs::read(server.share().join("replaced")).unwrap(), b"moved");
    let day = fs::read_dir(server.share().join(".recycle")).unwrap().next().unwrap().unwrap();
    assert!(server.share().join("deleted").exists() && day.path().join("deleted").exists());
}

#[test]
fn links_are_made_and_read_but_lead_nowhere_outside_and_no_device_is_made() {
    let server = server_with("");
    let outside = server.site().write("outside", "secret");
    symlink(server.site().path(""), server.share().join("up")).unwrap();
    let proxy = Proxy::start(server.address());
    let mut client = Raw::connect(proxy.address());
    let link = SymbolicLink(outside.to_str().unwrap().into()).to_bytes().unwrap();
    let blank = file(&mut client, "link");
    let device = [&0x8000_0014_u32.to_le_bytes()[..], &[16, 0, 0, 0], b"CHR\0\0\0\0\0", &[1; 8]].concat();
    assert_eq!(
        control(&mut client, blank, ControlCode::SET_REPARSE_POINT, &device),
        Err(NtStatus::NOT_SUPPORTED)
    );
    control(&mut client, blank, ControlCode::SET_REPARSE_POINT, &link).unwrap();
    let info: PosixInfo = client.query(blank, InfoType::File, FileInfoClass::POSIX.0);
    assert_eq!(info.ownership.reparse_tag, SymbolicLink::TAG);
    assert_eq!(fs::read_link(server.share().join("link")).unwrap(), outside);

    assert_eq!(open(&mut client, "link", 0, CreateOptions::empty()), Err(NtStatus::STOPPED_ON_SYMLINK));
    assert_eq!(
        proxy.capture().tshark("smb2.symlink.substitute_name", &["smb2.symlink.print_name"]).pop().as_deref(),
        outside.to_str()
    );
    assert_eq!(open(&mut client, "link", 0, CreateOptions::OPEN_REPARSE_POINT), Err(NtStatus::ACCESS_DENIED));
    assert_eq!(client.open(&create("link")), Err(NtStatus::ACCESS_DENIED));
    assert_eq!(
        open(&mut client, r"up\outside", 0, CreateOptions::empty()),
        Err(NtStatus::OBJECT_PATH_NOT_FOUND)
    );

    let contexts = vec![CreateContext { name: CreateContext::POSIX, data: &[0; 4] }];
    let (access, options) = (AccessMask::READ_ATTRIBUTES, CreateOptions::OPEN_REPARSE_POINT);
    let itself = client.open(&CreateRequest { contexts, access, options, ..create("link") }).unwrap();
    assert_eq!(control(&mut client, itself, ControlCode::GET_REPARSE_POINT, &[]), Ok(link.clone()));

    let full = file(&mut client, "full");
    client.call(&write(full, 0, b"data"));
    assert_eq!(
        control(&mut client, full, ControlCode::SET_REPARSE_POINT, &link),
        Err(NtStatus::INVALID_PARAMETER)
    );
}
