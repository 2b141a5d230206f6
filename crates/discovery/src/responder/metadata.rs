//! Serves one HTTP request for the metadata of WS-Discovery.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Responder;
use crate::wsd::http::{self, LONGEST_REQUEST, Parsed};

/// When there are this many, the oldest makes room for the next.
pub(super) const MOST_CONNECTIONS: usize = 32;
const DEADLINE: Duration = Duration::from_secs(10);

pub(super) async fn serve(responder: Responder, stream: TcpStream) {
    _ = timeout(DEADLINE, exchange(&responder, stream)).await;
}

async fn exchange(responder: &Responder, mut stream: TcpStream) -> io::Result<()> {
    let mut bytes = Vec::new();
    let body = loop {
        let room = (LONGEST_REQUEST - bytes.len()) as u64;
        let has_ended = (&mut stream).take(room).read_buf(&mut bytes).await? == 0;
        match http::parse_request(&bytes) {
            Parsed::Whole((path, request)) => break responder.0.engine.lock().metadata(path, request),
            Parsed::Partial if !has_ended => {}
            _ => break None,
        }
    };
    stream.write_all(&http::response(body.as_deref())).await
}
