//! A folder moves between Samba and semba with its attributes and streams.

use semba_testkit::{Site, Smbclient, Smbd, USER};

use super::BINARY;

fn furnish(client: &Smbclient, name: &str) {
    client.round_trip(name, 10);
    client.round_trip(&format!("{name}:note"), 100);
    client
        .run(&format!(
            "setmode {name} +hs; setea {name} colour blue; utimes {name} 2001:02:03-04:05:06 -1 -1 -1"
        ))
        .success();
}

#[track_caller]
fn assert_furnished(client: &Smbclient, name: &str) {
    let local = tempfile::NamedTempFile::new().unwrap();
    let output = client
        .run(&format!("allinfo {name}; geteas {name}; get {name}:note {}", local.path().display()))
        .success();
    for expected in [
        "create_time:    Sat Feb  3 04:05:06 2001",
        "attributes: HSA",
        "stream: [:note:$DATA], 100 bytes",
        "colour (0)",
    ] {
        assert!(output.contains(expected), "{expected}: {output}");
    }
    assert!(!output.contains("DOSATTRIB"));
    assert_eq!(std::fs::read(local).unwrap(), semba_testkit::pattern(100));
}

#[test]
fn each_server_reads_what_the_other_has_stored() {
    let smbd = Smbd::with("[share]\nvfs objects = streams_xattr");
    let site = Site::new(BINARY);
    let mut command = site.command(&[
        "serve",
        smbd.share().to_str().unwrap(),
        "--name",
        "share",
        "--listen",
        "127.0.0.1:0",
        "--user",
        USER,
    ]);
    let semba = site.start(&mut command);
    furnish(&smbd.smbclient(), "theirs");
    assert_furnished(&semba.smbclient(), "theirs");
    furnish(&semba.smbclient(), "ours");
    assert_furnished(&smbd.smbclient(), "ours");
}
