//! As much HTTP as metadata needs: one request with a known length, and one response.

use httparse::{EMPTY_HEADER, Header, Request, Response, Status};

/// Of a whole message, in each direction.
pub(crate) const LONGEST_REQUEST: usize = 16 << 10;
pub(crate) const LONGEST_RESPONSE: usize = 64 << 10;
const MOST_HEADERS: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Parsed<T> {
    Whole(T),
    Partial,
    Refused,
}

/// The path and the body of a POST.
pub(crate) fn parse_request(bytes: &[u8]) -> Parsed<(&str, &[u8])> {
    let mut headers = [EMPTY_HEADER; MOST_HEADERS];
    let mut request = Request::new(&mut headers);
    match (request.parse(bytes), request.method, request.path) {
        (Ok(Status::Partial), ..) => Parsed::Partial,
        (Ok(Status::Complete(end)), Some("POST"), Some(path)) => match length(request.headers) {
            Some(length @ ..=LONGEST_REQUEST) => {
                bytes[end..].get(..length).map_or(Parsed::Partial, |body| Parsed::Whole((path, body)))
            }
            _ => Parsed::Refused,
        },
        _ => Parsed::Refused,
    }
}

/// The body of a success. One without a length ends with its connection.
pub(crate) fn parse_response(bytes: &[u8], is_closed: bool) -> Parsed<&[u8]> {
    let mut headers = [EMPTY_HEADER; MOST_HEADERS];
    let mut response = Response::new(&mut headers);
    match (response.parse(bytes), response.code) {
        (Ok(Status::Partial), _) => Parsed::Partial,
        (Ok(Status::Complete(end)), Some(200)) => {
            let length = length(response.headers).or(is_closed.then_some(bytes.len() - end));
            length.and_then(|length| bytes[end..].get(..length)).map_or(Parsed::Partial, Parsed::Whole)
        }
        _ => Parsed::Refused,
    }
}

fn length(headers: &[Header<'_>]) -> Option<usize> {
    let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case("Content-Length"))?;
    str::from_utf8(header.value).ok()?.parse().ok()
}

/// In HTTP 1.0, to which no server answers in chunks.
pub(crate) fn request(host: &str, path: &str, body: &[u8]) -> Vec<u8> {
    message(&format!("POST {path} HTTP/1.0\r\nHost: {host}"), body)
}

pub(crate) fn response(body: Option<&[u8]>) -> Vec<u8> {
    message(
        if body.is_some() { "HTTP/1.1 200 OK" } else { "HTTP/1.1 400 Bad Request" },
        body.unwrap_or_default(),
    )
}

fn message(start: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "{start}\r\nContent-Type: application/soap+xml\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_whole_only_with_all_of_its_body() {
        let (request, response) = (request("nas", "/id", b"<a/>"), response(Some(b"<b/>")));
        assert_eq!(parse_request(&request), Parsed::Whole(("/id", &b"<a/>"[..])));
        assert_eq!(parse_response(&response, false), Parsed::Whole(&b"<b/>"[..]));
        assert!((0..request.len()).all(|length| parse_request(&request[..length]) == Parsed::Partial));
        assert!(
            (0..response.len()).all(|length| parse_response(&response[..length], true) == Parsed::Partial)
        );
        for bad in ["GET / HTTP/1.1\r\n\r\n", "POST / HTTP/1.1\r\nContent-Length: 99999\r\n\r\n", "\0"] {
            assert_eq!(parse_request(bad.as_bytes()), Parsed::Refused);
        }
    }
}
