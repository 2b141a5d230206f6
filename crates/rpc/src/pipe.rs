//! The server's end of the pipe `srvsvc`: binding, fragments, and the calls that tell of the server and
//! its shares. [MS-RPCE] 3.3.3 and [MS-SRVS] 3.1.4.

use std::collections::VecDeque;

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::info::Info;
use semba_nt::{NtStatus, WideString};

use crate::dce::{Association, Body, Context, FRAGMENT_SIZE, FragmentFlags, Pdu, Syntax, Verdict};
use crate::ndr::{ReadNdr, WriteNdr};
use crate::rap::{Host, Status, VERSION};
use crate::srvsvc::{self, ShareEnumRequest, ShareEnumResponse};

/// The calls that are known take a few names at most.
const LARGEST_REQUEST: usize = 8192;
/// Every peer must take this much, [MS-RPCE] 3.3.1.5.1.
const SMALLEST_FRAGMENT: u16 = 1432;
const RESPONSE_HEADER_SIZE: usize = 24;

mod fault {
    pub(super) const UNKNOWN_OPERATION: u32 = 0x1C01_0002;
    pub(super) const UNKNOWN_INTERFACE: u32 = 0x1C01_0003;
    pub(super) const BAD_STUB: u32 = 0x0000_06F7;
}

/// One open of the pipe, in message mode. Each message to read is one fragment.
#[derive(Debug, Default)]
pub struct Pipe {
    input: Vec<u8>,
    /// Of the call whose last fragment is still to come.
    stub: Vec<u8>,
    contexts: Vec<u16>,
    fragment_size: u16,
    output: VecDeque<Vec<u8>>,
}

impl Pipe {
    /// `name` may have `\PIPE\` before it. `None` if there is no such pipe.
    pub fn open(name: &[u16]) -> Option<Self> {
        let last = name.rsplit(|&unit| unit == u16::from(b'\\')).next()?;
        WideString::from(srvsvc::PIPE).eq_ignore_case(last).then(Self::default)
    }

    /// Answers the calls that `data` completes. The answers to earlier ones must have been read.
    pub fn write(&mut self, data: &[u8], host: &Host) -> Result<(), NtStatus> {
        if !self.output.is_empty() {
            return Err(NtStatus::PIPE_BUSY);
        }
        let taken = (self.input.len() + self.stub.len() + data.len() <= LARGEST_REQUEST)
            .then(|| self.take(data, host));
        taken.flatten().ok_or_else(|| {
            *self = Self::default();
            NtStatus::PIPE_DISCONNECTED
        })
    }

    /// Up to `limit` bytes of the next message, and whether that is the end of it.
    pub fn read(&mut self, limit: usize) -> Result<(Vec<u8>, bool), NtStatus> {
        let message = self.output.front_mut().ok_or(NtStatus::PIPE_EMPTY)?;
        let part = message.drain(..limit.min(message.len())).collect();
        Ok((part, self.output.pop_front_if(|rest| rest.is_empty()).is_some()))
    }

    /// What is left of the next message.
    pub fn peek(&self) -> &[u8] {
        self.output.front().map_or(&[], Vec::as_slice)
    }

    /// The bytes of all messages that wait to be read.
    pub fn available(&self) -> usize {
        self.output.iter().map(Vec::len).sum()
    }

    fn take(&mut self, data: &[u8], host: &Host) -> Option<()> {
        let mut input = [&self.input, data].concat();
        while let Some(fragment) = Pdu::first_in(&input) {
            // Calls do not overlap, so a second one before the answer is read is a fault of the client's.
            self.output.is_empty().then_some(())?;
            self.receive(Pdu::decode(fragment).ok()?, host)?;
            input.drain(..fragment.len());
        }
        self.input = input;
        Some(())
    }

    fn receive(&mut self, Pdu { flags, call, body }: Pdu<'_>, host: &Host) -> Option<()> {
        let (context, operation, stub) = match body {
            Body::Bind { association, contexts } => return self.bind(call, association, &contexts),
            Body::Request { context, operation, stub } => (context, operation, stub),
            _ => return None,
        };
        self.stub.extend_from_slice(stub);
        if !flags.contains(FragmentFlags::LAST) {
            return Some(());
        }
        let (stub, is_bound) = (std::mem::take(&mut self.stub), self.contexts.contains(&context));
        let answer =
            match if is_bound { answer(host, operation, &stub) } else { Err(fault::UNKNOWN_INTERFACE) } {
                Ok(answer) => answer,
                Err(status) => return self.send(&Pdu::whole(call, Body::Fault { context, status })),
            };
        let parts = answer.chunks((usize::from(self.fragment_size) - RESPONSE_HEADER_SIZE) & !7);
        let last = parts.len() - 1;
        parts.enumerate().try_for_each(|(index, stub)| {
            let mut flags = FragmentFlags::empty();
            flags.set(FragmentFlags::FIRST, index == 0);
            flags.set(FragmentFlags::LAST, index == last);
            self.send(&Pdu { flags, call, body: Body::Response { context, stub } })
        })
    }

    fn bind(&mut self, call: u32, offer: Association, contexts: &[Context]) -> Option<()> {
        let refusal = |reason| Verdict { result: 2, reason, encoding: Syntax::default() };
        let judge = |context: &Context| match context.encodings.contains(&Syntax::NDR) {
            _ if context.interface != srvsvc::INTERFACE => refusal(1),
            false => refusal(2),
            true => Verdict { result: 0, reason: 0, encoding: Syntax::NDR },
        };
        self.contexts = contexts.iter().filter(|it| judge(it).result == 0).map(|it| it.id).collect();
        self.fragment_size = offer.max_receive.clamp(SMALLEST_FRAGMENT, FRAGMENT_SIZE);
        let association = Association {
            max_send: self.fragment_size,
            max_receive: FRAGMENT_SIZE,
            group: offer.group.max(1),
        };
        let verdicts = contexts.iter().map(judge).collect();
        self.send(&Pdu::whole(
            call,
            Body::BindAccepted { association, address: b"\\PIPE\\srvsvc\0", verdicts },
        ))
    }

    fn send(&mut self, pdu: &Pdu<'_>) -> Option<()> {
        pdu.encode().ok().map(|fragment| self.output.push_back(fragment))
    }
}

/// The results of a call, or a fault.
fn answer(host: &Host, operation: u16, stub: &[u8]) -> Result<Vec<u8>, u32> {
    let handler = match operation {
        ShareEnumRequest::OPERATION => list_shares,
        16 => describe_share,
        21 => describe_server,
        _ => return Err(fault::UNKNOWN_OPERATION),
    };
    let mut arguments = Reader::new(stub);
    let mut run = |writer: &mut Writer<'_>| -> Result<(), DecodeError> {
        let _server = arguments.pointer().and_then(|present| arguments.string_if(present))?;
        handler(host, &mut arguments, writer)
    };
    let mut results = Vec::new();
    Writer::append(&mut results, &mut run).ok().and_then(Result::ok).map(|()| results).ok_or(fault::BAD_STUB)
}

/// A union with nothing in it.
fn empty<'w, 'b>(writer: &'w mut Writer<'b>, level: u32) -> &'w mut Writer<'b> {
    writer.put(level).pointer(false)
}

fn finish(writer: &mut Writer<'_>, status: Status) {
    writer.put(u32::from(status.0));
}

/// `NetrShareEnum`. The whole list comes at once, whatever size the client prefers.
fn list_shares(host: &Host, arguments: &mut Reader<'_>, writer: &mut Writer<'_>) -> Result<(), DecodeError> {
    match arguments.get::<u32>()? {
        1 => {
            let total = host.shares.len().try_into().unwrap_or(u32::MAX);
            ShareEnumResponse { shares: host.shares.clone(), total, resume: Some(0), status: 0 }
                .encode(writer);
        }
        level => finish(empty(writer.put(level), level).put(0u32).pointer(false), Status::INVALID_LEVEL),
    }
    Ok(())
}

/// `NetrShareGetInfo`.
fn describe_share(
    host: &Host,
    arguments: &mut Reader<'_>,
    writer: &mut Writer<'_>,
) -> Result<(), DecodeError> {
    let (name, level): (_, u32) = (arguments.string_if(true)?, arguments.get()?);
    match host.share(&name) {
        None => finish(empty(writer, level), Status::SHARE_NOT_FOUND),
        Some(share) if level == 1 => {
            writer.put(level).pointer(true).pointer(true).put(u32::from(share.kind.0)).pointer(true);
            finish(writer.string(&share.name).string(&share.comment), Status::SUCCESS);
        }
        Some(_) => finish(empty(writer, level), Status::INVALID_LEVEL),
    }
    Ok(())
}

/// `NetrServerGetInfo`.
fn describe_server(
    host: &Host,
    arguments: &mut Reader<'_>,
    writer: &mut Writer<'_>,
) -> Result<(), DecodeError> {
    const PLATFORM_NT: u32 = 500;
    match arguments.get::<u32>()? {
        level @ 100 => {
            finish(
                writer.put(level).pointer(true).put(PLATFORM_NT).pointer(true).string(&host.name),
                Status::SUCCESS,
            );
        }
        level @ 101 => {
            writer
                .put(level)
                .pointer(true)
                .put(PLATFORM_NT)
                .pointer(true)
                .list(&VERSION)
                .put(host.roles())
                .pointer(true);
            finish(writer.string(&host.name).string(&host.comment), Status::SUCCESS);
        }
        level => finish(empty(writer, level), Status::INVALID_LEVEL),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rap::{Share, ShareKind};

    fn bound(host: &Host) -> Pipe {
        let association = Association { max_send: 0, max_receive: 0, group: 0 };
        let contexts = vec![Context { id: 7, interface: srvsvc::INTERFACE, encodings: vec![Syntax::NDR] }];
        let mut pipe = Pipe::open(&WideString::from(r"\PIPE\SRVSVC")).unwrap();
        pipe.write(&Pdu::whole(1, Body::Bind { association, contexts }).encode().unwrap(), host).unwrap();
        pipe.read(usize::MAX).unwrap();
        pipe
    }

    fn request(context: u16, operation: u16) -> Vec<u8> {
        let stub =
            ShareEnumRequest { server: "".into(), preferred_size: 0, resume: None }.to_bytes().unwrap();
        Pdu::whole(2, Body::Request { context, operation, stub: &stub }).encode().unwrap()
    }

    #[test]
    fn a_call_may_come_byte_by_byte_and_a_long_answer_goes_in_fragments() {
        let share = |number| Share {
            name: format!("share {number}").as_str().into(),
            kind: ShareKind::DISK,
            comment: "".into(),
        };
        let host = Host { shares: (0..100).map(share).collect(), ..Host::default() };
        let (mut pipe, mut results) = (bound(&host), Vec::new());
        request(7, 15).chunks(1).for_each(|byte| pipe.write(byte, &host).unwrap());
        assert_eq!(pipe.write(&request(7, 15), &host), Err(NtStatus::PIPE_BUSY));
        while let Ok((fragment, true)) = pipe.read(SMALLEST_FRAGMENT.into()) {
            results.extend_from_slice(&fragment[RESPONSE_HEADER_SIZE..]);
        }
        assert_eq!(ShareEnumResponse::decode(&results).unwrap().shares, host.shares);
    }

    #[test]
    fn bad_calls_get_faults_and_garbage_breaks_the_pipe() {
        let host = Host::default();
        let mut pipe = bound(&host);
        for (context, operation, status) in
            [(8, 15, fault::UNKNOWN_INTERFACE), (7, 99, fault::UNKNOWN_OPERATION), (7, 16, fault::BAD_STUB)]
        {
            pipe.write(&request(context, operation), &host).unwrap();
            assert_eq!(Pdu::decode(&pipe.read(99).unwrap().0).unwrap().body, Body::Fault { context, status });
        }
        for garbage in [&[0; 16][..], &[0xFF; 9000]] {
            assert_eq!(pipe.write(garbage, &host), Err(NtStatus::PIPE_DISCONNECTED));
        }
    }
}
