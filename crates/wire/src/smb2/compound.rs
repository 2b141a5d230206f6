//! Several messages in one frame, [MS-SMB2] 3.2.4.1.4 and 3.3.4.1.3.

use std::ops::Range;

use semba_nt::codec::{DecodeError, TooLong};

use super::Header;

const ALIGNMENT: usize = 8;

/// One message of a chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub header: Header,
    /// With its padding, which the signature covers.
    pub range: Range<usize>,
}

impl Part {
    /// Decodes the message at `start`. Only `NextCommand` and the end of the frame say where it ends.
    pub fn at(chain: &[u8], start: usize) -> Result<Self, DecodeError> {
        let rest = chain.get(start..).ok_or(DecodeError::OutOfBounds)?;
        let header = Header::decode(rest)?;
        let length = match header.next_command as usize {
            0 => rest.len(),
            next if next >= Header::SIZE && next.is_multiple_of(ALIGNMENT) && next < rest.len() => next,
            _ => return Err(DecodeError::Invalid("offset of the next command")),
        };
        Ok(Self { header, range: start..start + length })
    }
}

/// The messages of a chain, in order. It ends after an error.
pub fn split(chain: &[u8]) -> impl Iterator<Item = Result<Part, DecodeError>> {
    std::iter::successors(Some(Part::at(chain, 0)), |previous| {
        let previous = previous.as_ref().ok()?;
        (previous.header.next_command != 0).then(|| Part::at(chain, previous.range.end))
    })
}

/// Pads the message that runs from `start` to the end of `out`.
pub fn pad(out: &mut Vec<u8>, start: usize) {
    out.resize(start + out.len().saturating_sub(start).next_multiple_of(ALIGNMENT), 0);
}

/// Pads the message that runs from `start` to the end of `out`, and points it to one that will follow.
pub fn link(out: &mut Vec<u8>, start: usize) -> Result<(), TooLong> {
    pad(out, start);
    let length = u32::try_from(out.len() - start).map_err(|_| TooLong)?;
    let field = out.get_mut(start + Header::NEXT_COMMAND_OFFSET..).and_then(<[u8]>::first_chunk_mut);
    *field.ok_or(TooLong)? = length.to_le_bytes();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::smb2::{Body, Command, EchoRequest, SessionId, TreeId};

    fn two_echoes() -> Vec<u8> {
        let header = Header::new(Command::Echo, SessionId::NONE, TreeId::NONE);
        let mut chain = Vec::new();
        EchoRequest.encode(&header, &mut chain).unwrap();
        link(&mut chain, 0).unwrap();
        EchoRequest.encode(&header, &mut chain).unwrap();
        chain
    }

    #[test]
    fn the_last_message_needs_no_padding() {
        let ranges: Vec<_> = split(&two_echoes()).map(|part| part.unwrap().range).collect();
        assert_eq!(ranges, [0..72, 72..140]);
    }

    #[test]
    fn a_link_must_be_aligned_and_lead_to_another_header() {
        for next in [8, 68, 136, 144] {
            let mut chain = two_echoes();
            chain[Header::NEXT_COMMAND_OFFSET] = next;
            assert!(split(&chain).last().unwrap().is_err(), "{next}");
        }
    }
}
