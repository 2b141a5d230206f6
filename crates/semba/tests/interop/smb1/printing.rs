//! Printer shares.

use std::fs;
use std::path::Path;

use semba_nt::NtStatus;
use semba_testkit::pattern;
use semba_wire::smb1::*;

use super::raw::Raw;
use super::{NO_LOGIN, device_config, site};

fn jobs(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let job =
        |entry: fs::DirEntry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap());
    fs::read_dir(folder).unwrap().map(|entry| job(entry.unwrap())).collect()
}

fn start_job(client: &mut Raw, title: &str) -> Fid {
    let fid = client.call(&OpenPrintFileRequest { setup_length: 0, mode: 1, title: title.into() }).body();
    for data in [b"one ", b"page"] {
        client.call(&WritePrintFileRequest { fid, data }).success();
    }
    fid
}

#[test]
fn a_core_job_reaches_the_folder_only_when_it_is_closed() {
    let site = site();
    let spool = site.folder("spool");
    let server = site
        .serve_config(&device_config(NO_LOGIN, "[shares.laser]\nprint_folder = 'spool'\nwrite = ['tester']"));
    let mut dos = Raw::core(server.address(), "LASER");
    let (fid, _abandoned) = (start_job(&mut dos, r"..\REPORT"), start_job(&mut dos, "LOST"));
    assert_eq!(jobs(&spool), []);
    dos.call(&ClosePrintFileRequest { fid }).success();
    dos.call(&TreeDisconnectRequest).success();
    let [(name, content)] = &jobs(&spool)[..] else { panic!("{:?}", jobs(&spool)) };
    assert!(name.ends_with("-REPORT.prn") && content == b"one page", "{name}");
}

#[test]
fn smbclient_prints_with_an_ordinary_open_and_sees_the_queue() {
    let site = site();
    let (spool, page) = (site.folder("spool"), site.write("page.ps", pattern(100_000)));
    let printer = "[shares.laser]\nprint_folder = 'spool'\nwrite = ['tester']";
    let server = site.serve_config(&device_config("oldest_dialect = 'nt1'", printer));
    for (dialect, queue) in [("NT1", "; queue"), ("SMB3_11", "")] {
        let output = server
            .smbclient()
            .dialect(dialect)
            .share("laser")
            .run(&format!("print {}{queue}", page.display()));
        assert!(!output.success().contains("NT_STATUS"), "{}", output.text());
    }
    assert!(jobs(&spool).into_iter().map(|(_, content)| content).eq([pattern(100_000), pattern(100_000)]));
}

#[test]
fn a_command_gets_the_job_as_input_and_its_title_as_one_argument() {
    // The command runs confined, and reports through the server's standard error.
    let printers = r#"
        [shares.laser]
        print_command = ['sh', '-c', 'echo "got <$(cat)> as <$1> from <$2> with <$SEMBA_PASSWORD>" >&2', 'sh', '{title}', '{user}']
        write = ['tester']
        [shares.broken]
        print_command = ['false']
        write = ['tester']
        [shares.locked]
        print_command = ['true']
        read = ['tester']"#;
    let server = site().serve_config(&device_config(NO_LOGIN, printers));
    let mut dos = Raw::core(server.address(), "laser");
    let fid = start_job(&mut dos, "-o $(id); x");
    dos.call(&ClosePrintFileRequest { fid }).success();
    server.expect_log("got <one page> as <o __id__ x> from <tester> with <>");

    let mut dos = Raw::core(server.address(), "broken");
    let fid = start_job(&mut dos, "");
    assert!(dos.call(&ClosePrintFileRequest { fid }).header().nt_status().is_error());
    server.expect_log("a print job failed: false: exit status: 1");

    let refusal = Raw::core(server.address(), "locked").call(&OpenPrintFileRequest {
        setup_length: 0,
        mode: 1,
        title: "".into(),
    });
    assert_eq!(refusal.header().nt_status(), NtStatus::ACCESS_DENIED);
}
