//! Asking a machine for its names, RFC 1002 4.2.17 and 4.2.18. Numbers here are big-endian.

use semba_nt::codec::{DecodeError, Reader};

use crate::name::skip_encoded;
use crate::{NetbiosName, Scope};

/// The UDP port of the name service.
pub const PORT: u16 = 137;

const NO_FLAGS_AND_ONE_QUESTION: [u8; 10] = [0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
const STATUS_TYPE_AND_INTERNET_CLASS: [u8; 4] = [0, 0x21, 0, 1];
const RESPONSE: u16 = 0x8000;
const GROUP: u16 = 0x8000;

/// One of a machine's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeName {
    pub name: NetbiosName,
    /// Whether other machines may have it too.
    pub group: bool,
}

pub fn encode_query(transaction: u16, scope: &Scope) -> Vec<u8> {
    let name = NetbiosName::WILDCARD.encode(scope);
    [&transaction.to_be_bytes()[..], &NO_FLAGS_AND_ONE_QUESTION, &name, &STATUS_TYPE_AND_INTERNET_CLASS]
        .concat()
}

/// The names in the answer to the query with this transaction id.
pub fn decode_response(transaction: u16, datagram: &[u8]) -> Result<Vec<NodeName>, DecodeError> {
    let number = |reader: &mut Reader<'_>| reader.get().map(u16::from_be_bytes);
    let mut reader = Reader::new(datagram);
    if number(&mut reader)? != transaction || number(&mut reader)? & RESPONSE == 0 {
        return Err(DecodeError::Invalid("node status header"));
    }
    reader.skip(8)?;
    skip_encoded(&mut reader)?;
    if reader.get::<[u8; 4]>()? != STATUS_TYPE_AND_INTERNET_CLASS {
        return Err(DecodeError::Invalid("type of a resource record"));
    }
    // The time to live and the length of the data.
    reader.skip(6)?;
    (0..reader.get::<u8>()?)
        .map(|_| {
            Ok(NodeName {
                name: NetbiosName::read_plain(&mut reader)?,
                group: number(&mut reader)? & GROUP != 0,
            })
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use semba_nt::CodePage;

    use super::*;
    use crate::Suffix;

    #[test]
    fn the_query_asks_for_the_wildcard() {
        let expected = b"\x01\x02\0\0\0\x01\0\0\0\0\0\0\x20CKAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\0\0\x21\0\x01";
        assert_eq!(encode_query(0x0102, &Scope::default()), expected);
    }

    #[test]
    fn a_response_gives_its_names_and_a_cut_one_fails() {
        let response = b"\x01\x02\x84\0\0\0\0\x01\0\0\0\0\xC0\x0C\0\x21\0\x01\0\0\0\0\0\x25\
                         \x02NAS            \x20\x04\0HOME           \0\x84\0";
        let name = |text, suffix| NetbiosName::new(text, suffix, CodePage::default()).unwrap();
        let expected = [
            NodeName { name: name("nas", Suffix::FILE_SERVER), group: false },
            NodeName { name: name("home", Suffix::WORKSTATION), group: true },
        ];
        assert_eq!(decode_response(0x0102, response).unwrap(), expected);
        assert!(decode_response(0x0103, response).is_err());
        assert!((0..response.len()).all(|length| decode_response(0x0102, &response[..length]).is_err()));
    }
}
