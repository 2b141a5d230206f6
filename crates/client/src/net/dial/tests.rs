//! The ladder of ports and names, against listeners that stand in for 445, 139 and 137.

use std::net::Ipv4Addr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, UdpSocket};

use super::*;
use crate::Url;

const GREETING: &[u8] = b"\0\0\0\x02hi";
const ACCEPT: &[u8] = b"\x82\0\0\0";
const REFUSE: &[u8] = b"\x83\0\0\x01\x82";

type Calls = Arc<Mutex<Vec<String>>>;

/// `NAME.SCOPE` from a session request.
fn called_name(request: &[u8]) -> String {
    let name: Vec<_> =
        request[1..31].chunks(2).map(|pair| (pair[0] - b'A') << 4 | (pair[1] - b'A')).collect();
    let scope = request[33..].iter().take_while(|byte| **byte != 0).map(|byte| (*byte).max(b'.'));
    String::from_utf8(name.trim_ascii_end().iter().copied().chain(scope).collect()).unwrap()
}

/// A NetBIOS session service that echoes a message once `answer` has accepted the called name.
async fn session_service(answer: impl Fn(&str, u16) -> Vec<u8> + Send + 'static) -> (u16, Calls) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let (port, calls) = (listener.local_addr().unwrap().port(), Calls::default());
    let log = Arc::clone(&calls);
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut frame = [0; 600];
            let length = stream.read(&mut frame).await.unwrap();
            let reply = if frame[..length].starts_with(&[0x81]) {
                let name = called_name(&frame[4..]);
                log.lock().push(name.clone());
                answer(&name, port)
            } else {
                REFUSE.to_vec()
            };
            stream.write_all(&reply).await.unwrap();
            if reply == ACCEPT {
                let length = stream.read(&mut frame).await.unwrap();
                stream.write_all(&[b"\x85\0\0\0", &frame[..length]].concat()).await.unwrap();
            }
        }
    });
    (port, calls)
}

async fn answering_to(wanted: &'static str) -> (u16, Calls) {
    session_service(move |name, _| if name == wanted { ACCEPT } else { REFUSE }.to_vec()).await
}

fn retarget(port: u16) -> Vec<u8> {
    [&b"\x84\0\0\x06\x7F\0\0\x01"[..], &port.to_be_bytes()].concat()
}

/// Dials with the direct port closed, and a name service that knows the machine as `REAL`.
async fn dial_with(url: &str, session: u16) -> Result<Vec<u8>> {
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let names = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let ports = Ports {
        direct: closed.local_addr().unwrap().port(),
        session,
        names: names.local_addr().unwrap().port(),
    };
    tokio::spawn(async move {
        let mut query = [0; 600];
        let (_, asker) = names.recv_from(&mut query).await.unwrap();
        let answer = b"\x84\0\0\0\0\x01\0\0\0\0\0\0\x21\0\x01\0\0\0\0\0\x37\x03\
                       REAL           \0\x04\0HOME           \x20\x84\0REAL           \x20\x04\0";
        names.send_to(&[&query[..2], answer].concat(), asker).await.unwrap();
    });
    let url: Url = url.parse().unwrap();
    let options = Options::new().resolve(url.host(), Ipv4Addr::LOCALHOST.into());
    let dialer = Dialer { host: &url.host, options: &options, greeting: GREETING, ports };
    dialer.dial().await.map(|(_, reply)| reply.to_vec())
}

#[tokio::test]
async fn names_are_called_in_order_until_one_is_accepted() {
    for (url, expected) in [
        ("smb://nas", &["NAS"][..]),
        ("smb://my%2Enode.scope", &["MY.NODE.SCOPE"]),
        ("smb://nas.home.arpa", &["NAS.HOME.ARPA", "NAS", "*SMBSERVER"]),
        ("smb://127.0.0.1", &["*SMBSERVER", "REAL"]),
        ("smb://nas.lan.example", &["NAS.LAN.EXAMPLE", "NAS", "*SMBSERVER", "REAL.LAN.EXAMPLE", "NAS.LAN"]),
    ] {
        let (port, calls) = answering_to(expected.last().unwrap()).await;
        assert_eq!(dial_with(url, port).await.unwrap(), b"hi");
        assert_eq!(*calls.lock(), expected);
    }
}

#[tokio::test]
async fn a_server_that_accepts_no_name_is_unreachable() {
    let (port, _) = answering_to("SECRET").await;
    let error = dial_with("smb://nas", port).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Unreachable && error.to_string().contains("NetBIOS name"), "{error}");
}

#[tokio::test]
async fn any_port_gets_a_session_request_if_it_asks_for_one() {
    let ((port, calls), (usual, unused)) = (answering_to("NAS").await, answering_to("NAS").await);
    assert_eq!(dial_with(&format!("smb://nas:{port}"), usual).await.unwrap(), b"hi");
    assert_eq!((calls.lock().len(), unused.lock().len()), (1, 0));
}

#[tokio::test]
async fn a_retarget_is_followed_but_not_for_ever() {
    let (target, calls) = answering_to("NAS").await;
    let (port, _) = session_service(move |_, _| retarget(target)).await;
    assert_eq!(dial_with("smb://nas", port).await.unwrap(), b"hi");
    assert_eq!(*calls.lock(), ["NAS"]);

    let (port, calls) = session_service(|_, own| retarget(own)).await;
    assert_eq!(dial_with("smb://nas", port).await.unwrap_err().kind(), ErrorKind::Protocol);
    assert_eq!(calls.lock().len(), MOST_RETARGETS + 1);
}
