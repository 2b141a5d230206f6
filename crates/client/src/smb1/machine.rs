//! The state of a connection after its login: multiplexing, signing, transactions and oplock breaks.

use std::collections::{HashMap, VecDeque};

use semba_nt::{CodePage, NtStatus};
use semba_wire::frame;
use semba_wire::smb1::{
    Assembly, Block, CancelRequest, Command, Echo, Fid, Flags, Header, LockFlags, LockingRequest, Mid,
    ResponsePart, Sequence, Signer,
};
use semba_wire::smb2::Tampered;

use super::open::granted_oplock;
use super::request::{Incoming, Outgoing};
use crate::error::{Cause, OrError};
use crate::grants::{Grant, Grants};
use crate::net::{self, Buffer, Order, Patience, Ticket, Waiter};
use crate::{Caching, Error, Result};

/// The login request was 0 and its reply 1.
const FIRST_SEQUENCE: Sequence = Sequence(2);

pub(super) struct Machine {
    /// For the machine's own requests.
    template: Header,
    code_page: CodePage,
    signer: Option<Signer>,
    sequence: Sequence,
    max_pending: usize,
    last_mid: Mid,
    queue: VecDeque<(Outgoing, Waiter<Incoming>)>,
    /// Signed frames that take no slot. They must leave before anything else is signed.
    urgent: VecDeque<Buffer>,
    sent: HashMap<Mid, Sent>,
    oplocks: Grants<Fid, Header>,
}

struct Sent {
    waiter: Waiter<Incoming>,
    header: Header,
    /// Servers differ on which message of a transaction the reply follows.
    reply_sequences: Vec<Sequence>,
    secondaries: Vec<Buffer>,
    assembly: Option<Box<Assembly>>,
    grant: Option<Grant>,
}

impl Machine {
    pub(super) fn new(
        template: Header,
        code_page: CodePage,
        signer: Option<Signer>,
        max_pending: u16,
    ) -> Self {
        Self {
            template,
            code_page,
            signer,
            sequence: FIRST_SEQUENCE,
            max_pending: max_pending.into(),
            last_mid: Mid(0),
            queue: VecDeque::new(),
            urgent: VecDeque::new(),
            sent: HashMap::new(),
            oplocks: Grants::default(),
        }
    }

    fn free_mid(&mut self) -> Mid {
        loop {
            self.last_mid = Mid(self.last_mid.0 % (Mid::UNSOLICITED.0 - 1) + 1);
            if !self.sent.contains_key(&self.last_mid) {
                return self.last_mid;
            }
        }
    }

    /// Numbers and signs a frame, and gives the sequence number of its reply. [MS-CIFS] 3.2.4.1.3.
    fn stamp(&mut self, frame: &mut [u8], mid: Mid) -> Result<Sequence> {
        let message = &mut frame[frame::HEADER_SIZE..];
        let header = Header { mid, ..Header::decode(message).or_error()? };
        message[..Header::SIZE].copy_from_slice(&header.to_bytes());
        if let Some(signer) = &self.signer {
            signer.sign(message, self.sequence);
        }
        let reply = self.sequence.next();
        self.sequence = if header.command == Command::NT_CANCEL { reply } else { reply.next() };
        Ok(reply)
    }

    fn send_urgently(&mut self, mut frame: Buffer, mid: Mid) -> Result<Sequence> {
        let reply = self.stamp(&mut frame, mid)?;
        self.urgent.push_back(frame);
        Ok(reply)
    }

    fn cancel(&mut self, ticket: Ticket) -> Result<()> {
        if let Some(waiter) = net::withdraw(&mut self.queue, ticket) {
            waiter.answer(Err(NtStatus::CANCELLED.into_error()));
        } else if let Some((&mid, sent)) = self.sent.iter_mut().find(|(_, sent)| sent.waiter.ticket == ticket)
        {
            sent.waiter.patience = Patience::Deferred;
            let header = Header { command: Command::NT_CANCEL, ..sent.header };
            self.send_urgently(Outgoing::new(header, self.code_page, &CancelRequest)?.frame, mid)?;
        }
        Ok(())
    }

    /// Nothing is held back from the server, so a break is acknowledged at once. It is never signed.
    /// [MS-CIFS] 3.2.5.16.
    fn handle_break(&mut self, notice: &Incoming) -> Result<()> {
        let notice: LockingRequest = notice.decode()?;
        let Some((grant, header)) = self.oplocks.get(&notice.fid) else { return Ok(()) };
        let exclusive = grant.current() == Caching::Exclusive;
        grant.lower(if notice.keeps_level_ii { Caching::Shared } else { Caching::None });
        if exclusive {
            let header = Header { command: Command::LOCKING_ANDX, ..*header };
            let release = LockingRequest {
                flags: LockFlags::OPLOCK_RELEASE,
                timeout: 0,
                unlocks: Vec::new(),
                locks: Vec::new(),
                ..notice
            };
            let mid = self.free_mid();
            self.send_urgently(Outgoing::new(header, self.code_page, &release)?.frame, mid)?;
        }
        Ok(())
    }

    fn check(&self, sent: &Sent, reply: &Incoming) -> Result<()> {
        if let Some(signer) = &self.signer {
            let mut checks =
                sent.reply_sequences.iter().rev().map(|sequence| signer.verify(&reply.message, *sequence));
            checks.find(Result::is_ok).unwrap_or(Err(Tampered)).or_error()?;
        }
        match reply.status() {
            status @ (NtStatus::USER_SESSION_DELETED | NtStatus::NETWORK_SESSION_EXPIRED) => {
                Err(status.into_error())
            }
            _ if reply.header.command != sent.header.command && sent.assembly.is_none() => {
                Err(Error::protocol("a reply to another command than was sent"))
            }
            _ => Ok(()),
        }
    }

    /// Takes one message of a transaction's reply, and says whether it was the last.
    fn assemble(&mut self, sent: &mut Sent, reply: &mut Incoming) -> Result<bool> {
        let Some(assembly) = sent.assembly.as_mut().filter(|_| reply.has_data().is_ok()) else {
            return Ok(true);
        };
        if Block::first(&reply.message).or_error()?.has_no_words() {
            let finished = sent.secondaries.is_empty();
            for frame in std::mem::take(&mut sent.secondaries) {
                sent.reply_sequences.push(self.send_urgently(frame, reply.header.mid)?);
            }
            return Ok(finished);
        }
        let payload = assembly.add(&reply.decode::<ResponsePart<'_>>()?.fragment).or_error()?;
        Ok(payload.map(|payload| reply.payload = payload).is_some())
    }
}

impl net::Machine for Machine {
    type Request = Outgoing;
    type Reply = Incoming;

    fn handle_order(&mut self, order: Order<Self>) -> Result<()> {
        match order {
            Order::Send(request, waiter) => self.queue.push_back((request, waiter)),
            Order::Cancel(ticket) => self.cancel(ticket)?,
        }
        Ok(())
    }

    fn handle_message(&mut self, message: Buffer) -> Result<bool> {
        let mut reply = Incoming::new(message, self.code_page)?;
        let Header { mid, command, flags, .. } = reply.header;
        if command == Command::LOCKING_ANDX && (mid == Mid::UNSOLICITED || !flags.contains(Flags::REPLY)) {
            return self.handle_break(&reply).map(|()| false);
        }
        let mut sent =
            self.sent.remove(&mid).ok_or_else(|| Error::protocol("a reply that matches no request"))?;
        let outcome = self.check(&sent, &reply).and_then(|()| self.assemble(&mut sent, &mut reply));
        if !matches!(outcome, Ok(true)) {
            self.sent.insert(mid, sent);
            // A long part of a transaction is progress too. Their sum has a limit.
            return outcome.map(|_| reply.message.len() > net::LARGEST_NOTICE);
        }
        if let (Some(grant), Some((fid, caching))) = (sent.grant, granted_oplock(&reply))
            && grant.lower(caching) > Caching::None
        {
            self.oplocks.insert(fid, grant, sent.header);
        }
        sent.waiter.answer(Ok(reply));
        Ok(true)
    }

    fn poll_transmit(&mut self) -> Result<Option<Buffer>> {
        if let Some(frame) = self.urgent.pop_front() {
            return Ok(Some(frame));
        }
        let has_room = self.sent.len() < self.max_pending;
        let Some((request, waiter)) = self.queue.pop_front_if(|_| has_room) else { return Ok(None) };
        let Outgoing { header, mut frame, secondaries, assembly, grant } = request;
        let mid = self.free_mid();
        let reply_sequences = vec![self.stamp(&mut frame, mid)?];
        self.sent.insert(mid, Sent { waiter, header, reply_sequences, secondaries, assembly, grant });
        Ok(Some(frame))
    }

    fn patience(&self) -> Option<Patience> {
        let queued = self.queue.front().map(|_| Patience::Deferred);
        self.sent.values().map(|sent| sent.waiter.patience).chain(queued).min()
    }

    fn probe(&mut self) -> Result<()> {
        // With every slot taken by a wait, there is no way to ask.
        if self.sent.len() < self.max_pending {
            let header = Header { command: Command::ECHO, ..self.template };
            let echo = Outgoing::new(header, self.code_page, &Echo { number: 1, data: b"?" })?;
            self.queue.push_back((echo, Waiter::nobody()));
        }
        Ok(())
    }
}
