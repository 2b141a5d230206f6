//! What a broken or hostile neighbour may send.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use semba_testkit::Lan;

use super::*;

const QUESTION: &[u8] = b"\0\0\0\x01\0\0\0\0\0\0";
const NODE_STATUS: &[u8] = b"\x20CKAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\0\0\x21\0\x01";
const HOST_ADDRESS: &[u8] = b"\x03NAS\x05local\0\0\x01\0\x01";

/// `id` comes back in the answer.
fn query(id: &str, question: &[u8]) -> Vec<u8> {
    [id.as_bytes(), QUESTION, question].concat()
}

fn probe(id: &str, prologue: &str, inside: &str) -> Vec<u8> {
    format!(
        "{prologue}<Envelope xmlns='http://www.w3.org/2003/05/soap-envelope' \
         xmlns:a='http://schemas.xmlsoap.org/ws/2004/08/addressing'><Header><a:MessageID>id:{id}</a:MessageID>\
         <a:Action>http://schemas.xmlsoap.org/ws/2005/04/discovery/Probe</a:Action></Header>\
         <Body>{inside}</Body></Envelope>"
    )
    .into()
}

fn socket(machine: &Machine, address: &str) -> UdpSocket {
    let socket = machine.enter(|| UdpSocket::bind((address, 0))).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(600))).unwrap();
    socket
}

/// All that comes until there is a pause.
fn answers(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut buffer = [0; 2048];
    std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())).collect()
}

/// Asks by each protocol until it has answered, and gives all the answers that came.
fn ask_soundly(socket: &UdpSocket) -> Vec<Vec<u8>> {
    let mut all = Vec::<Vec<u8>>::new();
    wait_for("three answers", || {
        let id = format!("ok{}", all.len());
        for (port, request) in
            [(137, query("ok", NODE_STATUS)), (5353, query("OK", HOST_ADDRESS)), (3702, probe(&id, "", ""))]
        {
            socket.send_to(&request, ("10.77.0.1", port)).unwrap();
        }
        all.extend(answers(socket));
        [b"ok", b"OK", b"<?"]
            .iter()
            .all(|start| all.iter().any(|answer| answer.starts_with(*start)))
            .then_some(())
    });
    all
}

fn resident_kibibytes(server: &Semba) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process_id())).unwrap();
    status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn malformed_oversized_and_far_away_requests_are_dropped() {
    let lan = Lan::new();
    let (host, desk) = (lan.machine(1), lan.machine(2));
    desk.ip("address add 192.0.2.7/32 dev eth0");
    host.ip("route add 192.0.2.0/24 via 10.77.0.2");
    let server = serve(&host, &config("NAS", "", ""));
    let (near, far) = (socket(&desk, "10.77.0.2"), socket(&desk, "192.0.2.7"));
    ask_soundly(&near);
    let before = resident_kibibytes(&server);

    let padded = |request: Vec<u8>, length| [request, vec![b' '; length]].concat();
    let entities = "<!DOCTYPE e [<!ENTITY a 'aaaaaaaaaa'><!ENTITY b '&a;&a;&a;&a;&a;&a;&a;&a;'>]>";
    let nested = format!("{}{}", "<a>".repeat(500), "</a>".repeat(500));
    let mut bad = vec![
        (137, padded(query("no", NODE_STATUS), 2000)),
        (5353, padded(query("no", HOST_ADDRESS), 20_000)),
        (3702, padded(probe("no", "", ""), 5000)),
        (3702, probe("no", entities, "&b;")),
        (3702, probe("no", "", &nested)),
    ];
    for port in [137, 138, 3702, 5353] {
        let names = [
            &b"\xC0\x0C\0\x21\0\x01"[..],
            b"\x01a\xC0\x0C\0\x21\0\x01",
            b"\x20CK",
            b"\x20zzzz\0\0\x21\0\x01",
        ];
        bad.extend(names.map(|name| (port, query("no", name))));
        bad.extend([(port, Vec::new()), (port, vec![0xFF; 1400])]);
    }
    for (port, request) in bad.iter().cycle().take(50 * bad.len()) {
        near.send_to(request, ("10.77.0.1", *port)).unwrap();
    }
    for (port, request) in
        [(137, query("no", NODE_STATUS)), (5353, query("no", HOST_ADDRESS)), (3702, probe("no", "", ""))]
    {
        far.send_to(&request, ("10.77.0.1", port)).unwrap();
    }
    let is_to_bad =
        |answer: &Vec<u8>| answer.starts_with(b"no") || answer.windows(5).any(|it| it == b"id:no");
    assert!(!ask_soundly(&near).iter().any(is_to_bad));

    // Connections that say nothing keep nobody out, and one that says too much is turned away.
    let connect = || desk.enter(|| TcpStream::connect("10.77.0.1:5357")).unwrap();
    let _idle: Vec<_> = (0..40).map(|_| connect()).collect();
    let (mut stream, mut response) = (connect(), String::new());
    stream.write_all(b"POST / HTTP/1.1\r\nContent-Length: 4000000000\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    assert!(response.starts_with("HTTP/1.1 400"), "{response}");
    assert!(resident_kibibytes(&server) < before + 4096);

    server.reload(&config("NAS", "", "[discovery]\nanswer = ['192.0.2.0/24']"));
    assert!(!ask_soundly(&far).iter().any(is_to_bad));
}

#[test]
fn a_name_from_the_network_cannot_drive_the_terminal() {
    let lan = Lan::new();
    let (liar, desk) = (lan.machine(1), lan.machine(2));
    let socket = liar.enter(|| UdpSocket::bind("0.0.0.0:5353")).unwrap();
    socket.join_multicast_v4(&Ipv4Addr::new(224, 0, 0, 251), &liar.address()).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let answer = b"\0\0\x84\0\0\0\0\x01\0\0\0\0\x04_smb\x04_tcp\x05local\0\0\x0C\0\x01\0\0\0\x0A\0\x09\x06a\n\x1B[2J\xC0\x0C";
    let listed = std::thread::scope(|scope| {
        let lister = scope.spawn(|| {
            wait_for("a server", || Some(semba(&desk, "discover").success()).filter(|text| !text.is_empty()))
        });
        while !lister.is_finished() {
            _ = socket.recv_from(&mut [0; 512]).and_then(|(_, asker)| socket.send_to(answer, asker));
        }
        lister.join().unwrap()
    });
    assert_eq!(
        listed.split_whitespace().collect::<Vec<_>>(),
        [r"a\n\u{1b}[2J", "-", "smb://10.77.0.1", "mdns"]
    );
}
