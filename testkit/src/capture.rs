//! Recorded traffic, and what Wireshark's dissectors make of it.

use std::collections::HashMap;
use std::process::Command;

use crate::{Direction, run};

const SERVER_PORT: u16 = 445;
const FIRST_CLIENT_PORT: u16 = 40_000;
const LONGEST_SEGMENT: usize = 60_000;

#[derive(Clone, Debug, Default)]
pub struct Capture {
    /// With the number of the connection.
    frames: Vec<(u16, Direction, Vec<u8>)>,
}

impl Capture {
    pub(crate) fn record(&mut self, connection: u16, direction: Direction, frame: &[u8]) {
        self.frames.push((connection, direction, frame.to_vec()));
    }

    /// The messages that went one way, without the four bytes before each.
    pub fn messages(&self, direction: Direction) -> impl Iterator<Item = &[u8]> {
        let frames = self.frames.iter().filter(move |(_, way, frame)| *way == direction && frame[0] == 0);
        frames.map(|(_, _, frame)| &frame[4..])
    }

    /// tshark's line for each packet that matches a display filter: the `fields`, separated by tabs, or
    /// without any a summary. The server is on port 445.
    pub fn tshark(&self, filter: &str, fields: &[&str]) -> Vec<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, self.pcap()).unwrap();
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-o", "tcp.analyze_sequence_numbers:FALSE", "-Y", filter, "-r"]).arg(file.path());
        if !fields.is_empty() {
            tshark.args(["-T", "fields"]).args(fields.iter().flat_map(|field| ["-e", field]));
        }
        run(&mut tshark).success().lines().map(str::to_owned).collect()
    }

    /// Asserts that tshark finds SMB in the messages that went one way, and nothing malformed.
    #[track_caller]
    pub fn assert_well_formed(&self, direction: Direction) {
        let side = if direction == Direction::ToServer { "dstport" } else { "srcport" };
        let filter = format!("tcp.{side} == {SERVER_PORT} && (smb || smb2 || _ws.malformed)");
        let packets = self.tshark(&filter, &["_ws.malformed", "frame.number", "_ws.col.Info"]);
        assert!(!packets.is_empty(), "tshark found no SMB");
        let malformed: Vec<_> = packets.iter().filter(|packet| !packet.starts_with('\t')).collect();
        assert!(malformed.is_empty(), "{malformed:#?}");
    }

    /// A pcap file of IPv4 packets, with made-up TCP headers.
    pub fn pcap(&self) -> Vec<u8> {
        const HEADER: [u32; 6] = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 0xFFFF, 101];
        let mut file = HEADER.map(u32::to_le_bytes).concat();
        let mut sent = HashMap::<_, u32>::new();
        for (connection, direction, frame) in &self.frames {
            let client = FIRST_CLIENT_PORT + connection;
            let (from, to) =
                if *direction == Direction::ToServer { (client, SERVER_PORT) } else { (SERVER_PORT, client) };
            for segment in frame.chunks(LONGEST_SEGMENT) {
                let [sequence, acknowledged] =
                    [(from, to), (to, from)].map(|way| *sent.entry(way).or_insert(1));
                let packet = packet([from, to], [sequence, acknowledged], segment);
                let length = u32::try_from(packet.len()).unwrap();
                file.extend([0, 0, length, length].map(u32::to_le_bytes).concat());
                file.extend(packet);
                sent.insert((from, to), sequence + u32::try_from(segment.len()).unwrap());
            }
        }
        file
    }
}

fn packet(ports: [u16; 2], numbers: [u32; 2], segment: &[u8]) -> Vec<u8> {
    let [high, low] = u16::try_from(40 + segment.len()).unwrap().to_be_bytes();
    let ip = [0x45, 0, high, low, 0, 0, 0, 0, 64, 6, 0, 0, 127, 0, 0, 1, 127, 0, 0, 1];
    let push_and_acknowledge = [0x50, 0x18, 0xFF, 0xFF, 0, 0, 0, 0];
    let (ports, numbers) = (ports.map(u16::to_be_bytes).concat(), numbers.map(u32::to_be_bytes).concat());
    [&ip[..], &ports, &numbers, &push_and_acknowledge, segment].concat()
}
