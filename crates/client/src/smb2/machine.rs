//! The state of a connection after its login: credits, protection, replies and breaks.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use bytes::Bytes;
use semba_nt::NtStatus;
use semba_nt::info::Info;
use semba_wire::frame::{self, Protocol};
use semba_wire::smb2::compound::{self, Part};
use semba_wire::smb2::credits::Balance;
use semba_wire::smb2::{
    AsyncId, Body, CancelRequest, Command, CreateContext, CreateResponse, EchoRequest, Header, HeaderFlags,
    LeaseAcknowledgement, LeaseBreak, LeaseContext, LeaseKey, MessageId, OplockBreak, OplockLevel, Route,
    SessionId, SessionKeys, TRANSFORM_SIZE, Tampered, TreeId, encrypted_session,
};

use super::request::{Address, Guard, Incoming, Outgoing};
use crate::error::{Cause, OrError};
use crate::grants::{Grant, Grants};
use crate::net::{self, Buffer, Order, Patience, Ticket, Waiter};
use crate::{Caching, Error, ErrorKind, Result};

/// The credits that the client tries to have: enough for 32 MiB in flight.
pub(super) const CREDIT_GOAL: u16 = 512;

/// What a login hands to the machine.
pub(super) struct Established {
    pub(super) session: SessionId,
    /// A guest has none.
    pub(super) keys: Option<SessionKeys>,
    pub(super) guard: Guard,
    pub(super) multi_credit: bool,
    pub(super) balance: Balance,
}

pub(super) struct Machine {
    state: Established,
    /// Credits in requests to which the server has not reacted yet.
    spent: u32,
    queue: VecDeque<(Outgoing, Waiter<Incoming>)>,
    cancels: Vec<Buffer>,
    sent: HashMap<MessageId, Sent>,
    oplocks: Grants<(u64, u64), Address>,
    leases: Grants<LeaseKey, Address>,
}

struct Sent {
    waiter: Waiter<Incoming>,
    header: Header,
    address: Address,
    grant: Option<Grant>,
    interim: Option<AsyncId>,
    cancelled: bool,
}

impl Machine {
    pub(super) fn new(state: Established) -> Self {
        Self {
            state,
            spent: 0,
            queue: VecDeque::new(),
            cancels: Vec::new(),
            sent: HashMap::new(),
            oplocks: Grants::default(),
            leases: Grants::default(),
        }
    }

    fn protect(&self, mut request: Outgoing) -> Result<Buffer> {
        request.header.session = self.state.session;
        if !self.state.multi_credit {
            request.header.credit_charge = 0;
        }
        let (guard, keys) = (request.address.guard, self.state.keys.as_ref());
        let message = request.stamp();
        match (guard, keys, keys.and_then(|keys| keys.encryption.as_ref())) {
            (Guard::Plain, ..) => Ok(()),
            (Guard::Signed, Some(keys), _) => keys.signer.sign(message),
            (Guard::Encrypted, _, Some(keys)) => {
                keys.sealer.seal(self.state.session, &mut request.frame[frame::HEADER_SIZE..])
            }
            _ => return Err(Error::new(ErrorKind::Other, "the session has no key for its protection")),
        }
        .or_error()?;
        Ok(request.frame)
    }

    /// A request is cancelled by the id in its interim reply, so this may have to wait for that.
    fn cancel(&mut self, ticket: Ticket) -> Result<()> {
        if let Some(waiter) = net::withdraw(&mut self.queue, ticket) {
            waiter.answer(Err(NtStatus::CANCELLED.into_error()));
        } else if let Some(sent) = self.sent.values_mut().find(|sent| sent.waiter.ticket == ticket) {
            sent.cancelled = true;
            let id = sent.header.message_id;
            self.send_cancel(id)?;
        }
        Ok(())
    }

    fn send_cancel(&mut self, message_id: MessageId) -> Result<()> {
        if let Some(&Sent { address, interim: Some(id), cancelled: true, .. }) = self.sent.get(&message_id) {
            let mut cancel = Outgoing::build(address, Command::Cancel, 0, |header, out| {
                CancelRequest.encode(header, out)
            })?;
            cancel.header =
                Header { message_id, route: Route::Async(id), credits: 0, credit_charge: 0, ..cancel.header };
            self.cancels.push(self.protect(cancel)?);
        }
        Ok(())
    }

    /// Says where the chain of messages starts.
    fn decrypt(&self, frame: &mut [u8]) -> Result<usize> {
        if Protocol::of(frame) != Some(Protocol::Smb2Encrypted) {
            return Ok(0);
        }
        let keys = self.state.keys.as_ref().and_then(|keys| keys.encryption.as_ref());
        keys.filter(|_| encrypted_session(frame) == Ok(self.state.session))
            .and_then(|keys| keys.opener.open(frame).ok())
            .map(|()| TRANSFORM_SIZE)
            .ok_or_else(|| {
                Error::new(
                    ErrorKind::Tampered,
                    "a reply does not decrypt, so it was changed or forged on its way",
                )
            })
    }

    /// Checks a message that came in the clear, [MS-SMB2] 3.2.5.1.3.
    fn verify(&self, header: &Header, message: &mut [u8]) -> Result<()> {
        let Some(sent) = self.sent.get(&header.message_id).filter(|_| !header.is_interim()) else {
            return Ok(());
        };
        let signed = header.flags.contains(HeaderFlags::SIGNED);
        match (sent.address.guard, &self.state.keys) {
            (Guard::Plain | Guard::Signed, Some(keys)) if signed => keys.signer.verify(message).or_error(),
            (Guard::Plain, _) => Ok(()),
            // A server that has forgotten the session has no key left to say so with.
            _ if ends_session(header) => Err(header.status.into_error()),
            (Guard::Signed, _) => Err(Tampered.into_error()),
            (Guard::Encrypted, _) => {
                Err(Error::new(ErrorKind::Tampered, "an encrypted request was answered in the clear"))
            }
        }
    }

    fn dispatch(&mut self, header: Header, message: Bytes) -> Result<bool> {
        if header.message_id == MessageId::UNSOLICITED && header.command == Command::OplockBreak {
            return self.handle_break(&message).map(|()| false);
        }
        let id = header.message_id;
        if ends_session(&header) {
            return Err(header.status.into_error());
        }
        let mut sent = match self.sent.entry(id) {
            Entry::Occupied(sent)
                if sent.get().header.command == header.command
                    && header.flags.contains(HeaderFlags::RESPONSE) =>
            {
                sent.remove()
            }
            _ => return Err(Error::protocol("a reply that matches no request")),
        };
        self.state.balance.receive(header.credits);
        let first = sent.interim.is_none();
        if first {
            self.spent -= u32::from(sent.header.credit_charge);
        }
        if let (true, Route::Async(async_id)) = (header.is_interim(), header.route) {
            sent.interim.get_or_insert(async_id);
            self.sent.insert(id, sent);
            if first {
                self.send_cancel(id)?;
            }
            return Ok(false);
        }
        let reply = Incoming { header, message };
        if let (Some(grant), Ok(response)) = (sent.grant, reply.body()) {
            self.record_grant(grant, sent.address, &response);
        }
        sent.waiter.answer(Ok(reply));
        Ok(true)
    }

    fn record_grant(&mut self, grant: Grant, address: Address, response: &CreateResponse<'_>) {
        if response.oplock == OplockLevel::LEASE {
            let context = response.contexts.iter().find(|context| context.name == CreateContext::LEASE);
            let lease = context.and_then(|context| LeaseContext::decode(context.data).ok());
            grant.lower(lease.map_or(Caching::None, |lease| Caching::of(lease.state)));
        } else if grant.lower(Caching::of(response.oplock.caching())) > Caching::None {
            self.oplocks.insert((response.file_id.persistent, response.file_id.volatile), grant, address);
        }
    }

    /// Nothing is held back from the server, so a break is acknowledged at once. Only one that takes
    /// something away is, which bounds what forged ones can cost. [MS-SMB2] 3.2.5.19.
    fn handle_break(&mut self, message: &[u8]) -> Result<()> {
        let acknowledgement = if let Ok(notice) = <OplockBreak as Body>::decode(message) {
            let key = (notice.file_id.persistent, notice.file_id.volatile);
            let Some((grant, address)) = self.oplocks.get(&key) else { return Ok(()) };
            let before = grant.current();
            let after = grant.lower(Caching::of(notice.level.caching()));
            (before == Caching::Exclusive && after < before).then(|| Outgoing::new(*address, &notice))
        } else {
            let notice = <LeaseBreak as Body>::decode(message).or_error()?;
            let Some((grant, address)) = self.leases.get(&notice.key) else { return Ok(()) };
            let before = grant.current();
            (grant.lower(Caching::of(notice.to)) < before && notice.needs_acknowledgement)
                .then(|| Outgoing::new(*address, &LeaseAcknowledgement { key: notice.key, state: notice.to }))
        };
        if let Some(acknowledgement) = acknowledgement {
            self.queue.push_front((acknowledgement?, Waiter::nobody()));
        }
        Ok(())
    }
}

fn ends_session(header: &Header) -> bool {
    matches!(header.status, NtStatus::USER_SESSION_DELETED | NtStatus::NETWORK_SESSION_EXPIRED)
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

    fn handle_message(&mut self, mut frame: Buffer) -> Result<bool> {
        let start = self.decrypt(&mut frame)?;
        let parts: Vec<Part> = compound::split(&frame[start..]).collect::<Result<_, _>>().or_error()?;
        if start == 0 {
            parts.iter().try_for_each(|part| self.verify(&part.header, &mut frame[part.range.clone()]))?;
        }
        let chain = Bytes::from_owner(frame).slice(start..);
        parts.into_iter().try_fold(false, |answered, part| {
            Ok(self.dispatch(part.header, chain.slice(part.range))? || answered)
        })
    }

    fn poll_transmit(&mut self) -> Result<Option<Buffer>> {
        if let Some(cancel) = self.cancels.pop() {
            return Ok(Some(cancel));
        }
        let Some(charge) = self.queue.front().map(|(request, _)| request.header.credit_charge) else {
            return Ok(None);
        };
        let owned = self.state.balance.available().saturating_add(self.spent);
        let Some((id, (mut request, waiter))) =
            self.state.balance.spend(charge).and_then(|id| Some((id, self.queue.pop_front()?)))
        else {
            return if self.sent.is_empty() {
                Err(Error::protocol("it took back the credits that it had granted"))
            } else {
                Ok(None)
            };
        };
        let shortfall = u16::try_from(owned).map_or(0, |owned| CREDIT_GOAL.saturating_sub(owned));
        request.header.credits = charge.saturating_add(shortfall.min(64));
        request.header.message_id = id;
        self.spent += u32::from(charge);
        let (header, address) = (request.header, request.address);
        let grant = request.grant.take().map(|(grant, lease)| {
            if let Some(key) = lease {
                self.leases.insert(key, grant.clone(), address);
            }
            grant
        });
        self.sent.insert(id, Sent { waiter, header, address, grant, interim: None, cancelled: false });
        self.protect(request).map(Some)
    }

    fn patience(&self) -> Option<Patience> {
        let of = |sent: &Sent| match sent.interim {
            Some(_) if !sent.cancelled => sent.waiter.patience.max(Patience::Deferred),
            _ => sent.waiter.patience.min(Patience::Deferred),
        };
        let starved = !self.queue.is_empty() && self.spent == 0;
        self.sent.values().map(of).chain(starved.then_some(Patience::Deferred)).min()
    }

    fn probe(&mut self) -> Result<()> {
        let address = Address { tree: TreeId::NONE, guard: self.state.guard };
        self.queue.push_back((Outgoing::new(address, &EchoRequest)?, Waiter::nobody()));
        Ok(())
    }
}
