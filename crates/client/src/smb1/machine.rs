//! The state of a connection after its login: multiplexing, signing, transactions and oplock breaks.
//!
//! A request that the server refuses for an expired login is kept, and sent again once the login is renewed.
//! No new request leaves during a renewal, and nothing at all between a leg and its reply, since that reply
//! may change the key.

use std::collections::{HashMap, VecDeque};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use semba_nt::NtStatus;
use semba_wire::frame;
use semba_wire::smb1::{
    Block, CancelRequest, Charset, Command, Echo, Fid, Flags, Header, LockFlags, LockingRequest, Mid,
    ResponsePart, Sequence, Signer, status,
};
use semba_wire::smb2::Tampered;

use super::negotiate::Terms;
use super::open::granted_oplock;
use super::renewal::{Progress, Renewal, Renewer};
use super::request::{Incoming, Outgoing};
use crate::error::{Cause, OrError};
use crate::grants::Grants;
use crate::net::{self, Buffer, Order, Patience, Ticket, Waiter};
use crate::{Caching, Credentials, Error, ErrorKind, Result};

/// The login request was 0 and its reply 1.
const FIRST_SEQUENCE: Sequence = Sequence(2);
/// For one request. A server that wants more would never be content.
const MOST_RENEWALS: u8 = 8;

pub(super) enum Task {
    Send(Outgoing),
    /// Its reply is the server's verdict.
    Renew(Option<Credentials>),
}

type Queue = VecDeque<(Task, Waiter<Incoming>)>;

pub(super) struct Machine {
    terms: Terms,
    signer: Option<Signer>,
    sequence: Sequence,
    last_mid: Mid,
    queue: Queue,
    /// Frames that take no slot, and leave first.
    urgent: VecDeque<(Buffer, Mid)>,
    sent: HashMap<Mid, Sent>,
    oplocks: Grants<Fid, Header>,
    renewer: Option<Renewer>,
    renewal: Option<(Renewal, Waiter<Incoming>)>,
    /// What waits for the end of the renewal to be sent again.
    refused: Queue,
    /// The number of renewals so far.
    generation: u64,
}

struct Sent {
    /// Its frame is empty if it can never be sent again.
    request: Outgoing,
    waiter: Waiter<Incoming>,
    /// Servers differ on which message of a transaction the reply follows.
    reply_sequences: Vec<Sequence>,
    generation: u64,
    is_leg: bool,
    has_sent_secondaries: bool,
    is_cancelled: bool,
}

impl Machine {
    pub(super) fn new(terms: Terms, signer: Option<Signer>, renewer: Option<Renewer>) -> Self {
        Self {
            terms,
            signer,
            sequence: FIRST_SEQUENCE,
            last_mid: Mid(0),
            queue: VecDeque::new(),
            urgent: VecDeque::new(),
            sent: HashMap::new(),
            oplocks: Grants::default(),
            renewer,
            renewal: None,
            refused: VecDeque::new(),
            generation: 0,
        }
    }

    fn has_room(&self) -> bool {
        self.sent.len() < self.terms.max_pending.into()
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

    fn transmit(&mut self, mut request: Outgoing, waiter: Waiter<Incoming>, is_leg: bool) -> Result<Buffer> {
        let copy = if self.renewer.is_some() && !is_leg { request.frame.to_vec() } else { Vec::new() };
        let mut frame = std::mem::replace(&mut request.frame, copy.into());
        let mid = self.free_mid();
        let sent = Sent {
            request,
            waiter,
            reply_sequences: vec![self.stamp(&mut frame, mid)?],
            generation: self.generation,
            is_leg,
            has_sent_secondaries: false,
            is_cancelled: false,
        };
        self.sent.insert(mid, sent);
        Ok(frame)
    }

    fn transmit_urgent(&mut self, mut frame: Buffer, mid: Mid) -> Result<Buffer> {
        let reply = self.stamp(&mut frame, mid)?;
        if let Some(sent) = self.sent.get_mut(&mid).filter(|sent| sent.has_sent_secondaries) {
            sent.reply_sequences.push(reply);
        }
        Ok(frame)
    }

    /// A standard server still closes, flushes and locks for an expired login, [MS-SMB] 3.3.5.1. Those must not
    /// pass a write that it refuses.
    fn might_overtake_a_write(&self, request: &Outgoing) -> bool {
        // The first word of each is the file.
        let file = |request: &Outgoing| {
            Block::first(request.frame.get(frame::HEADER_SIZE..)?)
                .ok()?
                .decode::<Fid>(Charset::default())
                .ok()
        };
        let is_write =
            |sent: &Sent| matches!(sent.request.header.command, Command::WRITE_ANDX | Command::WRITE);
        matches!(request.header.command, Command::CLOSE | Command::FLUSH | Command::LOCKING_ANDX)
            && self.renewer.is_some()
            && !self.terms.has_extensions
            && self.sent.values().any(|sent| is_write(sent) && file(&sent.request) == file(request))
    }

    fn cancel(&mut self, ticket: Ticket) -> Result<()> {
        let unsent =
            net::withdraw(&mut self.queue, ticket).or_else(|| net::withdraw(&mut self.refused, ticket));
        if let Some(waiter) = unsent {
            waiter.answer(Err(NtStatus::CANCELLED.into_error()));
        } else if let Some((&mid, sent)) = self.sent.iter_mut().find(|(_, sent)| sent.waiter.ticket == ticket)
        {
            (sent.waiter.patience, sent.is_cancelled) = (Patience::Deferred, true);
            let header = Header { command: Command::NT_CANCEL, ..sent.request.header };
            self.urgent.push_back((Outgoing::new(header, self.terms.code_page, &CancelRequest)?.frame, mid));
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
            self.urgent.push_back((Outgoing::new(header, self.terms.code_page, &release)?.frame, mid));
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
            status @ NtStatus::USER_SESSION_DELETED => Err(status.into_error()),
            status if asks_for_renewal(status) && self.renewer.is_none() => Err(expired(status)),
            _ if reply.header.command != sent.request.header.command && sent.request.assembly.is_none() => {
                Err(Error::protocol("a reply to another command than was sent"))
            }
            _ => Ok(()),
        }
    }

    /// Takes one message of a transaction's reply, and says whether it was the last.
    fn assemble(&mut self, sent: &mut Sent, reply: &mut Incoming) -> Result<bool> {
        let Outgoing { assembly, secondaries, .. } = &mut sent.request;
        let Some(assembly) = assembly.as_mut().filter(|_| reply.has_data().is_ok()) else {
            return Ok(true);
        };
        if Block::first(&reply.message).or_error()?.has_no_words() {
            if secondaries.is_empty() || std::mem::replace(&mut sent.has_sent_secondaries, true) {
                return Ok(true);
            }
            self.urgent.extend(secondaries.iter().map(|frame| (frame.to_vec().into(), reply.header.mid)));
            return Ok(false);
        }
        let payload = assembly.add(&reply.decode::<ResponsePart<'_>>()?.fragment).or_error()?;
        Ok(payload.map(|payload| reply.payload = payload).is_some())
    }

    /// Sees to it that a request which met an expired login goes again under a new one.
    fn keep_for_renewal(&mut self, sent: Sent, status: NtStatus) {
        let Sent { mut request, waiter, generation, is_cancelled, .. } = sent;
        request.refusals += 1;
        if is_cancelled {
            return waiter.answer(Err(NtStatus::CANCELLED.into_error()));
        } else if request.refusals > MOST_RENEWALS {
            let cause = "the server asks for a new login again and again";
            return waiter.answer(Err(status.into_error().meaning(ErrorKind::Protocol, cause)));
        }
        if self.renewal.is_none() && generation < self.generation {
            return self.queue.push_front((Task::Send(request), waiter));
        }
        self.refused.push_back((Task::Send(request), waiter));
        if self.renewal.is_none() {
            self.begin_renewal(None, Waiter::nobody());
        }
    }

    fn begin_renewal(&mut self, credentials: Option<Credentials>, waiter: Waiter<Incoming>) {
        match &self.renewer {
            Some(renewer) => self.renewal = Some((renewer.begin(credentials, Instant::now()), waiter)),
            None => waiter.answer(Err(Error::unsupported("way to renew a login without extended security"))),
        }
    }

    fn handle_leg(&mut self, sent: &Sent, reply: Incoming) -> Result<()> {
        // The draft signs the reply that grants a new key with that key.
        let changes_key = self.terms.has_extensions && self.signer.is_some() && reply.succeeded().is_ok();
        if !changes_key {
            self.check(sent, &reply)?;
        }
        let (Some(renewer), Some((renewal, _))) = (&mut self.renewer, &mut self.renewal) else {
            return Err(Error::protocol("a reply that matches no request"));
        };
        if let (Err(error), Err(_)) = (reply.succeeded(), reply.leg()) {
            // A standard server has ended the session, [MS-SMB] 3.3.5.3.
            if !self.terms.has_extensions {
                return Err(error);
            }
            renewer.note_refusal(renewal, &error, Instant::now());
            self.end_renewal(Err(error));
        } else if let Progress::Done(signer) = renewer.advance(renewal, &reply)? {
            if changes_key {
                self.signer = Some(signer.ok_or_else(|| Tampered.into_error())?);
                self.check(sent, &reply)?;
            }
            self.end_renewal(Ok(reply));
        }
        Ok(())
    }

    fn end_renewal(&mut self, outcome: Result<Incoming>) {
        if let Err(error) = &outcome {
            self.refused.drain(..).for_each(|(_, waiter)| waiter.answer(Err(error.clone())));
        } else {
            self.generation += 1;
            self.refused.drain(..).rev().for_each(|refused| self.queue.push_front(refused));
        }
        if let Some((_, waiter)) = self.renewal.take() {
            waiter.answer(outcome);
        }
    }
}

fn asks_for_renewal(status: NtStatus) -> bool {
    matches!(status, NtStatus::NETWORK_SESSION_EXPIRED | status::SECURITY_NEGOTIATION_REQUIRED)
}

fn expired(status: NtStatus) -> Error {
    status.into_error().meaning(ErrorKind::Disconnected, "the login has expired")
}

impl net::Messages for Machine {
    type Request = Task;
    type Reply = Incoming;
}

impl net::Machine for Machine {
    fn handle_order(&mut self, order: Order<Self>) -> Result<()> {
        match order {
            Order::Send(request, waiter) => self.queue.push_back((request, waiter)),
            Order::Cancel(ticket) => self.cancel(ticket)?,
        }
        Ok(())
    }

    fn handle_message(&mut self, message: Buffer) -> Result<bool> {
        let mut reply = Incoming::new(message, self.terms.code_page)?;
        let Header { mid, command, flags, .. } = reply.header;
        if command == Command::LOCKING_ANDX && (mid == Mid::UNSOLICITED || !flags.contains(Flags::REPLY)) {
            return self.handle_break(&reply).map(|()| false);
        }
        let mut sent =
            self.sent.remove(&mid).ok_or_else(|| Error::protocol("a reply that matches no request"))?;
        if sent.is_leg {
            return self.handle_leg(&sent, reply).map(|()| true);
        }
        let outcome = self.check(&sent, &reply).and_then(|()| self.assemble(&mut sent, &mut reply));
        if !matches!(outcome, Ok(true)) {
            self.sent.insert(mid, sent);
            // A long part of a transaction is progress too. Their sum has a limit.
            return outcome.map(|_| reply.message.len() > net::LARGEST_NOTICE);
        }
        if asks_for_renewal(reply.status()) {
            self.keep_for_renewal(sent, reply.status());
            return Ok(true);
        }
        if let (Some(grant), Some((fid, caching))) = (sent.request.grant, granted_oplock(&reply))
            && grant.lower(caching) > Caching::None
        {
            self.oplocks.insert(fid, grant, sent.request.header);
        }
        sent.waiter.answer(Ok(reply));
        Ok(true)
    }

    fn poll_transmit(&mut self) -> Result<Option<Buffer>> {
        if self.renewal.as_ref().is_some_and(|(renewal, _)| renewal.awaits_reply()) {
            return Ok(None);
        }
        if let Some((frame, mid)) = self.urgent.pop_front() {
            return self.transmit_urgent(frame, mid).map(Some);
        }
        while self.has_room() {
            if let Some((renewal, _)) = &mut self.renewal {
                let Some(token) = renewal.take_token() else { break };
                let mut waiter = Waiter::nobody();
                // The server may have to ask a domain's controller.
                waiter.patience = Patience::Deferred;
                return self.transmit(self.terms.carry_token(&token)?, waiter, true).map(Some);
            }
            if matches!(self.queue.front(), Some((Task::Send(next), _)) if self.might_overtake_a_write(next))
            {
                break;
            }
            match self.queue.pop_front() {
                Some((Task::Send(request), waiter)) => {
                    return self.transmit(request, waiter, false).map(Some);
                }
                Some((Task::Renew(credentials), waiter)) => self.begin_renewal(credentials, waiter),
                None => break,
            }
        }
        Ok(None)
    }

    fn poll_background(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let Some((renewal, _)) = &mut self.renewal else { return Poll::Pending };
        if let Err(error) = ready!(renewal.poll_start(context)) {
            self.end_renewal(Err(error));
        }
        Poll::Ready(())
    }

    fn patience(&self) -> Option<Patience> {
        let unsent = (!self.queue.is_empty() || self.renewal.is_some()).then_some(Patience::Deferred);
        self.sent.values().map(|sent| sent.waiter.patience).chain(unsent).min()
    }

    fn probe(&mut self) -> Result<()> {
        // With every slot taken by a wait, there is no way to ask.
        if self.has_room() {
            let header = Header { command: Command::ECHO, ..self.terms.header };
            let echo = Outgoing::new(header, self.terms.code_page, &Echo { number: 1, data: b"?" })?;
            self.queue.push_back((Task::Send(echo), Waiter::nobody()));
        }
        Ok(())
    }
}
