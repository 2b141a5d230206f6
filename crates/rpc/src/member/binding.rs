//! A client's side of one connection to one interface, plain or sealed. [MS-RPCE] 2.2.2.11 and 3.3.1.5.2.

use semba_auth::netlogon::{Sealer, Signature};
use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};

use super::Call;
use crate::dce::{Association, Body, Context, FRAGMENT_SIZE, FragmentFlags, Pdu, Syntax};

/// Where a header has the lengths of the fragment and of its token.
const LENGTHS: std::ops::Range<usize> = 8..12;
/// Of a request or a response, up to its stub.
const HEADER_SIZE: usize = 24;
const TRAILER_SIZE: usize = 8;
/// Fits the smallest fragment that a server must take.
const STUB_PER_FRAGMENT: usize = 1024;
const LARGEST_REPLY: usize = 1 << 20;

const NETLOGON_PROVIDER: u8 = 0x44;
const PRIVACY: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("its reply is malformed: {0}")]
    Malformed(#[from] DecodeError),
    #[error("a name is too long for it")]
    TooLong(#[from] TooLong),
    #[error("it refused the connection to a service")]
    NotBound,
    #[error("it refused a call with the RPC fault {0:#x}")]
    Fault(u32),
    #[error("its reply was changed or forged on its way")]
    Tampered,
}

/// Whose secure channel a connection belongs to.
#[derive(Debug)]
pub struct Seal<'a> {
    /// The NetBIOS names.
    pub domain: &'a str,
    pub computer: &'a str,
    pub sealer: Sealer,
}

/// It makes one call at a time. After an error it is of no further use.
#[derive(Debug)]
pub struct Binding {
    sealer: Option<Sealer>,
    call: u32,
    reply: Vec<u8>,
}

impl Binding {
    /// Also gives the bind, whose answer is for [`Self::check_bound`].
    pub fn new(interface: Syntax, seal: Option<Seal<'_>>) -> Result<(Self, Vec<u8>), Error> {
        let association = Association { max_send: FRAGMENT_SIZE, max_receive: FRAGMENT_SIZE, group: 0 };
        let contexts = vec![Context { id: 0, interface, encodings: vec![Syntax::NDR] }];
        let mut bind = Pdu::whole(1, Body::Bind { association, contexts }).encode()?;
        if let Some(Seal { domain, computer, .. }) = &seal {
            // [MS-NRPC] 2.2.1.3.1.
            const REQUEST_WITH_BOTH_NAMES: [u8; 8] = [0, 0, 0, 0, 3, 0, 0, 0];
            let token = [&REQUEST_WITH_BOTH_NAMES, domain.as_bytes(), &[0], computer.as_bytes(), &[0]];
            append_token(&mut bind, 0, &token.concat())?;
        }
        Ok((Self { sealer: seal.map(|seal| seal.sealer), call: 1, reply: Vec::new() }, bind))
    }

    /// The token in it proves nothing. The first sealed reply does.
    pub fn check_bound(mut fragment: Vec<u8>) -> Result<(), Error> {
        split_token(&mut fragment)?;
        match Pdu::decode(&fragment)?.body {
            Body::BindAccepted { verdicts, .. } if verdicts.first().is_some_and(|it| it.result == 0) => {
                Ok(())
            }
            _ => Err(Error::NotBound),
        }
    }

    /// All the fragments of a request.
    pub fn request<C: Call>(&mut self, call: &C, random: u64) -> Result<Vec<u8>, Error> {
        self.call = self.call.wrapping_add(1);
        let (arguments, mut stream) = (Writer::collect(|writer| call.write(writer))?, Vec::new());
        let count = arguments.len().div_ceil(STUB_PER_FRAGMENT);
        for (index, stub) in arguments.chunks(STUB_PER_FRAGMENT).enumerate() {
            let mut flags = FragmentFlags::empty();
            flags.set(FragmentFlags::FIRST, index == 0);
            flags.set(FragmentFlags::LAST, index + 1 == count);
            let body = Body::Request { context: 0, operation: C::OPERATION, stub };
            let mut fragment = Pdu { flags, call: self.call, body }.encode()?;
            if let Some(sealer) = &mut self.sealer {
                let padding = stub.len().next_multiple_of(16) - stub.len();
                fragment.resize(fragment.len() + padding, 0);
                let confounder = random.wrapping_add(index as u64).to_le_bytes();
                let signature: Signature = sealer.seal(&mut fragment[HEADER_SIZE..], confounder);
                append_token(&mut fragment, padding, &signature)?;
            }
            stream.extend(fragment);
        }
        Ok(stream)
    }

    /// Takes a fragment of the reply, and gives the reply with the last.
    pub fn receive<C: Call>(&mut self, mut fragment: Vec<u8>) -> Result<Option<C::Reply>, Error> {
        let (padding, token) = split_token(&mut fragment)?;
        let pdu = Pdu::decode(&fragment)?;
        let mut stub = match pdu.body {
            Body::Response { stub, .. } if pdu.call == self.call => stub.to_vec(),
            Body::Fault { status, .. } => return Err(Error::Fault(status)),
            _ => return Err(DecodeError::Invalid("kind of RPC message").into()),
        };
        if self.sealer.as_mut().is_some_and(|sealer| !sealer.open(&mut stub, &token)) {
            return Err(Error::Tampered);
        }
        let length =
            stub.len().checked_sub(padding).filter(|length| self.reply.len() + length <= LARGEST_REPLY);
        self.reply.extend(&stub[..length.ok_or(DecodeError::Invalid("length of an RPC reply"))?]);
        if !pdu.flags.contains(FragmentFlags::LAST) {
            return Ok(None);
        }
        Ok(Some(C::read(&mut Reader::new(&std::mem::take(&mut self.reply)))?))
    }
}

fn set_lengths(fragment: &mut [u8], token: usize) -> Result<(), TooLong> {
    let lengths = Writer::collect(|writer| _ = writer.count::<u16>(fragment.len()).count::<u16>(token))?;
    fragment[LENGTHS].copy_from_slice(&lengths);
    Ok(())
}

fn append_token(fragment: &mut Vec<u8>, padding: usize, token: &[u8]) -> Result<(), TooLong> {
    const SECURITY_CONTEXT: u32 = 1;
    Writer::append(fragment, |writer| {
        writer
            .put([NETLOGON_PROVIDER, PRIVACY])
            .count::<u8>(padding)
            .zeros(1)
            .put(SECURITY_CONTEXT)
            .bytes(token);
    })?;
    set_lengths(fragment, token.len())
}

/// Leaves a plain fragment. Gives how many bytes at its end are padding, and the token.
fn split_token(fragment: &mut Vec<u8>) -> Result<(usize, Vec<u8>), Error> {
    let length = usize::from(Reader::new(fragment).at(LENGTHS.end - 2)?.get::<u16>()?);
    if length == 0 {
        return Ok((0, Vec::new()));
    }
    let start = fragment.len().checked_sub(length + TRAILER_SIZE).filter(|start| *start >= LENGTHS.end);
    let mut trailer = fragment.split_off(start.ok_or(DecodeError::OutOfBounds)?);
    set_lengths(fragment, 0)?;
    Ok((trailer[2].into(), trailer.split_off(TRAILER_SIZE)))
}

#[cfg(test)]
mod tests {
    use semba_auth::netlogon::Channel;
    use semba_nt::NtStatus;

    use super::*;
    use crate::member::netlogon::{ExchangeChallenges, INTERFACE};

    type Reply = Result<Option<Result<[u8; 8], NtStatus>>, Error>;

    fn receive(is_sealed: bool, fragment: &[u8]) -> Reply {
        let seal =
            Seal { domain: "CORP", computer: "NAS", sealer: Channel::new("", [0; 8], [1; 8]).sealer() };
        let (mut binding, _) = Binding::new(INTERFACE, is_sealed.then_some(seal)).unwrap();
        binding.receive::<ExchangeChallenges<'_>>(fragment.to_vec())
    }

    fn response(call: u32) -> Vec<u8> {
        Pdu::whole(call, Body::Response { context: 0, stub: b"12345678\0\0\0\0" }).encode().unwrap()
    }

    #[test]
    fn a_sealed_connection_takes_no_reply_without_the_seal() {
        let mut fragment = response(1);
        assert_eq!(receive(false, &fragment), Ok(Some(Ok(*b"12345678"))));
        assert_eq!(receive(true, &fragment), Err(Error::Tampered));
        append_token(&mut fragment, 0, &[0; 56]).unwrap();
        assert_eq!(receive(true, &fragment), Err(Error::Tampered));
        assert!(receive(false, &response(2)).is_err());
    }

    #[test]
    fn no_lengths_in_a_reply_are_believed() {
        let mut fragment = response(1);
        append_token(&mut fragment, 255, &[0; 56]).unwrap();
        for token_length in [0, 1, 56, 80, 255] {
            fragment[10] = token_length;
            assert!((0..=fragment.len()).all(|length| receive(true, &fragment[..length]).is_err()));
        }
        fragment[10] = 56;
        assert!(receive(false, &fragment).is_err());
    }
}
