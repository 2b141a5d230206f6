//! The two clients of Open PS2 Loader, replayed from their source. Requests are built by hand and replies
//! are read at fixed offsets, as the clients do.

use std::fs;
use std::io::Read;
use std::net::Shutdown;

use semba_testkit::{Semba, pattern};

use super::device_server;
use super::raw::{Raw, responses};

const ANDX: [u8; 4] = [0xFF, 0, 0, 0];
const NT_STATUS: u16 = 0x4000;
const UNICODE: u16 = 0xC001;

/// Concatenates arrays, slices and vectors of bytes.
macro_rules! bytes {
    ($($part:expr),*) => { [$(&$part[..]),*].concat() };
}

fn word(value: usize) -> [u8; 2] {
    u16::try_from(value).unwrap().to_le_bytes()
}

fn long(value: u32) -> [u8; 4] {
    value.to_le_bytes()
}

fn wide(text: &str) -> Vec<u8> {
    text.bytes().chain([0]).flat_map(|byte| [byte, 0]).collect()
}

fn number(reply: &[u8], offset: usize, size: usize) -> usize {
    reply[offset..][..size].iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

fn status(reply: &[u8]) -> usize {
    number(reply, 5, 4)
}

struct Console {
    raw: Raw,
    tid: [u8; 2],
    uid: [u8; 2],
    /// Of the buffer for all but read data, which has no check.
    buffer_size: usize,
}

impl Console {
    fn log_in(server: &Semba, is_game: bool) -> Self {
        let buffer_size = if is_game { 1024 } else { 4224 };
        let mut this = Self { raw: Raw::connect(server.address()), tid: [0; 2], uid: [0; 2], buffer_size };
        let terms = this.ask(0x72, if is_game { 1 } else { 0x4001 }, &[], b"\x02NT LM 0.12\0", &[]);
        assert_eq!((status(&terms), terms[32], terms[35] & 3, terms[66]), (0, 17, 3, 8));
        let capabilities = u32::try_from(number(&terms, 52, 4)).unwrap();
        assert_eq!(capabilities & 0x8000_4014, 0x4014, "Unicode, NT commands, large reads, no tokens");
        let domain = if is_game { wide("W") } else { wide("WORKGROUP") };
        assert!(terms[77..].starts_with(&wide("WORKGROUP")));

        let response = responses(terms[69..77].try_into().unwrap()).unicode;
        let sizes = bytes![word(if is_game { 8192 } else { 65535 }), word(2), word(1), terms[48..52]];
        let words = bytes![ANDX, sizes, word(0), word(24), long(0), long(capabilities & 0xC04C)];
        let names = bytes![[0], wide("tester"), domain, [0], wide("PlayStation 2"), wide("SMBMAN")];
        let login = this.ask(0x73, UNICODE, &words, &bytes![response, names], &[]);
        assert_eq!(status(&login), 0);
        if !is_game {
            assert!(this.ask(0x2B, 0, &word(1), b"PS2 says hello!", &[]).ends_with(b"PS2 says hello!"));
        }
        this.uid = [login[28], login[29]];
        this
    }

    fn exchange(&mut self, command: u8, flags2: u16, words: &[u8], bytes: &[u8], extra: &[u8]) -> Vec<u8> {
        let header = bytes![b"\xFFSMB", [command], long(0), [0], flags2.to_le_bytes(), [0; 12], self.tid];
        let counts = ([word(words.len() / 2)[0]], word(bytes.len() & 0xFFFF));
        self.raw
            .exchange(&bytes![header, [0; 2], self.uid, [0; 2], counts.0, words, counts.1, bytes, extra])
            .message
    }

    fn ask(&mut self, command: u8, flags2: u16, words: &[u8], bytes: &[u8], extra: &[u8]) -> Vec<u8> {
        let reply = self.exchange(command, flags2, words, bytes, extra);
        assert!(reply.len() < self.buffer_size && reply[4] == command);
        reply
    }

    fn connect(&mut self, share: &str) {
        let path = bytes![[0], wide(&format!(r"\\127.0.0.1\{share}")), b"?????\0"];
        let reply = self.ask(0x75, UNICODE, &bytes![ANDX, word(0), word(1)], &path, &[]);
        assert_eq!(status(&reply), 0);
        self.tid = [reply[24], reply[25]];
    }

    fn open_andx(&mut self, path: &str, access: usize) -> [u8; 2] {
        let words = bytes![ANDX, word(0), word(access), word(0), word(0x80), long(0), word(1), [0; 12]];
        let reply = self.ask(0x2D, UNICODE, &words, &bytes![[0], wide(path)], &[0xA5]);
        assert_eq!(status(&reply), 0, "{path}");
        [reply[37], reply[38]]
    }

    fn read(&mut self, fid: [u8; 2], offset: u64, length: usize) -> Vec<u8> {
        let offset = offset.to_le_bytes();
        let words = bytes![ANDX, fid, offset[..4], word(length), [0; 8], offset[4..]];
        let reply = self.exchange(0x2E, NT_STATUS, &words, &[], &[]);
        assert_eq!((status(&reply), number(&reply, 45, 2), number(&reply, 47, 4)), (0, 60, 0));
        assert_eq!(reply.len(), 60 + number(&reply, 43, 2));
        reply[60..].to_vec()
    }

    /// Gives the status, the parameters and the data.
    fn trans2(&mut self, function: usize, parameters: &[u8]) -> (usize, Vec<u8>, Vec<u8>) {
        let limits = bytes![word(parameters.len()), word(0), word(256), word(3840), [0; 10]];
        let words = bytes![limits, word(parameters.len()), word(68), long(0), word(1), word(function)];
        split(&self.ask(0x32, UNICODE, &words, &bytes![[0; 3], parameters], &[]))
    }
}

fn split(reply: &[u8]) -> (usize, Vec<u8>, Vec<u8>) {
    let part = |count| reply[number(reply, count + 2, 2)..][..number(reply, count, 2)].to_vec();
    if status(reply) == 0 { (0, part(39), part(45)) } else { (status(reply), Vec::new(), Vec::new()) }
}

fn server_with_games() -> Semba {
    let server = device_server("oldest_dialect = 'nt1'\npasswords = 'ntlmv1'", "comment = 'Games'");
    fs::create_dir(server.share().join("DVD")).unwrap();
    fs::write(server.share().join("DVD/a.iso"), pattern(100_000)).unwrap();
    server
}

#[test]
fn the_menu_lists_shares_and_games_and_reads_one() {
    let server = server_with_games();
    let mut menu = Console::log_in(&server, false);
    menu.connect("IPC$");
    let words = bytes![
        word(19),
        word(0),
        word(1024),
        word(3072),
        [0; 10],
        word(19),
        word(76),
        word(0),
        word(95),
        word(0)
    ];
    let call = bytes![b"\\PIPE\\LANMAN\0", word(0), b"WrLeh\0B13BWz\0", word(1), word(8096)];
    let reply = menu.ask(0x25, 0, &words, &call, &[]);
    let (_, outcome, shares) = split(&reply);
    assert_eq!((number(&reply, 41, 2) % 2, outcome), (0, bytes![word(0), word(0), word(2), word(2)]));
    assert!(
        shares.starts_with(b"share\0") && number(&shares, 14, 2) == 0 && shares[20..].starts_with(b"IPC$\0")
    );
    assert!(shares[number(&shares, 16, 2)..].starts_with(b"Games\0"));
    assert_eq!(status(&menu.ask(0x71, 0, &[], &[], &[])), 0);

    menu.connect("share");
    assert_eq!(status(&menu.ask(0x00, UNICODE, &[], &bytes![[4], wide(r"\CFG")], &[])), 0);
    assert_ne!(status(&menu.ask(0x00, UNICODE, &[], &bytes![[4], wide(r"\DVD")], &[])), 0);
    assert_eq!(menu.trans2(5, &bytes![word(0x101), long(0), wide(r"\DVD")]).2[32] & 0x10, 0x10);
    assert_eq!(menu.trans2(5, &bytes![word(0x102), long(0), wide(r"\DVD")]).2[21], 1);

    let (_, first, mut entry) =
        menu.trans2(1, &bytes![word(0x37), word(1), word(6), word(0x104), long(0), wide(r"\DVD\*")]);
    let mut names = Vec::new();
    while !entry.is_empty() {
        names.push(
            entry[94..][..number(&entry, 60, 4)]
                .iter()
                .step_by(2)
                .map(|&it| char::from(it))
                .collect::<String>(),
        );
        entry = menu.trans2(2, &bytes![first[..2], word(1), word(0x104), long(0), word(0x0E), wide("")]).2;
    }
    assert_eq!(names, [".", "..", "a.iso"]);

    let name = wide(r"\DVD\a.iso");
    let open =
        bytes![long(0), long(0), long(0x2_0089), [0; 8], long(1), long(1), long(1), long(0), long(2), [3]];
    let opened =
        menu.ask(0xA2, UNICODE, &bytes![ANDX, [0], word(name.len()), open], &bytes![[0], name], &[0xA5]);
    assert_eq!((status(&opened), number(&opened, 88, 8)), (0, 100_000));
    let fid = [opened[38], opened[39]];
    assert!(bytes![menu.read(fid, 0, 65535), menu.read(fid, 65535, 34465)] == pattern(100_000));

    assert_eq!(status(&menu.ask(0x80, 0, &[], &[], &[])), 0);
    assert_eq!(status(&menu.ask(0x04, 0x4001, &bytes![fid, long(0)], &[], &[])), 0);
    assert_eq!(status(&menu.ask(0x71, 0, &[], &[], &[])), 0);
    assert_eq!(status(&menu.ask(0x74, 0, &ANDX, &[], &[])), 0);
    menu.raw.stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(menu.raw.stream.read(&mut [0]).unwrap(), 0, "the server closes in turn");
}

#[test]
fn the_game_reads_past_its_buffer_size_with_and_without_a_leading_backslash() {
    let server = server_with_games();
    let _menu = Console::log_in(&server, false);
    let mut game = Console::log_in(&server, true);
    game.connect("share");
    for path in [r"\DVD\a.iso", r"DVD\a.iso"] {
        let fid = game.open_andx(path, 0);
        assert_eq!(game.read(fid, 2048, 8192), pattern(100_000)[2048..][..8192]);
    }
}

#[test]
fn the_log_tells_of_an_image_that_the_game_could_not_open() {
    let server = server_with_games();
    let mut game = Console::log_in(&server, true);
    game.connect("share");
    let open = bytes![ANDX, [0; 12], word(1), [0; 12]];
    assert_ne!(status(&game.ask(0x2D, UNICODE, &open, &bytes![[0], wide(r"\DVD\b.iso")], &[])), 0);
    game.ask(0x2E, NT_STATUS, &bytes![ANDX, [0; 6], word(2048), [0; 12]], &[], &[]);
    server.expect_log(r"could not open: \DVD\b.iso: STATUS_OBJECT_NAME_NOT_FOUND");
}

#[test]
fn the_game_reads_an_image_over_4_gib_and_saves_to_a_memory_card() {
    use std::os::unix::fs::FileExt;
    let server = server_with_games();
    fs::File::create(server.share().join("DVD/big.iso")).unwrap().write_all_at(b"sector", 5 << 30).unwrap();
    fs::write(server.share().join("card.bin"), "").unwrap();
    let mut game = Console::log_in(&server, true);
    game.connect("share");
    let image = game.open_andx(r"\DVD\big.iso", 0);
    assert_eq!(game.read(image, 5 << 30, 8192), b"sector");

    // At this length the byte count wraps to zero.
    let (card, data) = (game.open_andx(r"\card.bin", 2), pattern(65535));
    let words = bytes![ANDX, card, [0; 8], word(1), word(65535), word(0), word(65535), word(64), long(0)];
    assert_eq!(status(&game.ask(0x2F, NT_STATUS, &words, &bytes![[0], data], &[])), 0);
    assert!(fs::read(server.share().join("card.bin")).unwrap() == data);
}
