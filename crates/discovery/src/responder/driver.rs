//! The one task that runs the engine.

use std::collections::VecDeque;
use std::future::{pending, poll_fn};
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use semba_nt::Printable;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::sleep_until;

use super::changes::Changes;
use super::ports::{Bound, Protocol};
use super::socket::PortSocket;
use super::{Responder, metadata};
use crate::engine::Arrival;
use crate::link::Link;
use crate::{Profile, mdns};

/// Interfaces change in bursts.
const SETTLING_TIME: Duration = Duration::from_millis(100);
const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Off,
    On,
    /// The log says why. A reload tries again.
    Failed,
}

enum Event {
    Datagram(Arrival, usize),
    Connection(TcpStream),
    /// Out of descriptors, most likely.
    AcceptFailed,
    Nothing,
}

pub(super) struct Driver<'a> {
    responder: &'a Responder,
    listeners: Vec<SocketAddr>,
    links: Vec<Link>,
    changes: Option<Changes>,
    states: [(Protocol, State); 3],
    sockets: VecDeque<PortSocket>,
    http: Vec<TcpListener>,
    connections: VecDeque<JoinHandle<()>>,
    /// The process may have given up its right to bind.
    is_late: bool,
    /// Only then is a port tried again: its owner may be restarting for the very change that has woken us.
    is_reloaded: bool,
    /// What the log last said of where the server is known.
    report: String,
}

impl<'a> Driver<'a> {
    pub(super) fn new(responder: &'a Responder, listeners: Vec<SocketAddr>) -> Self {
        Self {
            responder,
            listeners,
            links: Vec::new(),
            changes: None,
            states: Protocol::ALL.map(|protocol| (protocol, State::Off)),
            sockets: VecDeque::new(),
            http: Vec::new(),
            connections: VecDeque::new(),
            is_late: false,
            is_reloaded: false,
            report: String::new(),
        }
    }

    pub(super) async fn run(mut self, shutdown: impl Future<Output = ()>) {
        let mut profiles = self.responder.0.profile.subscribe();
        let (mut shutdown, mut rescan, mut accept_again) = (pin!(shutdown), Some(Instant::now()), None);
        // One byte more than the longest datagram, so that a longer one shows.
        let mut buffer = vec![0; mdns::LONGEST_DATAGRAM + 1];
        loop {
            let alarm = self.flush();
            let http = if accept_again.is_none() { &self.http[..] } else { &[] };
            tokio::select! {
                () = &mut shutdown => break,
                () = at(alarm) => {}
                () = at(accept_again) => accept_again = None,
                _ = profiles.changed() => {
                    self.is_reloaded = true;
                    rescan = Some(Instant::now());
                }
                () = next_change(self.changes.as_ref()) => rescan = rescan.or(Some(Instant::now() + SETTLING_TIME)),
                () = at(rescan) => {
                    rescan = None;
                    let profile = profiles.borrow_and_update().clone();
                    self.apply(&profile);
                }
                event = poll_fn(|cx| poll_event(cx, &mut self.sockets, http, &mut buffer)) => match event {
                    Event::Datagram(arrival, length) => {
                        self.responder.0.engine.lock().hear(Instant::now(), arrival, &buffer[..length]);
                    }
                    Event::Connection(stream) => self.welcome(stream),
                    Event::AcceptFailed => accept_again = Some(Instant::now() + PAUSE_AFTER_FAILED_ACCEPT),
                    Event::Nothing => {}
                },
            }
            // A flood must not keep the thread from those who want files.
            tokio::task::coop::consume_budget().await;
        }
        self.apply(&Profile::default());
    }

    /// Sends what the engine has to say, and gives its alarm.
    fn flush(&self) -> Option<Instant> {
        let (outbox, alarm) = self.responder.0.engine.lock().poll(Instant::now());
        for outgoing in outbox {
            let socket = self.sockets.iter().find(|socket| socket.carries(&outgoing));
            if let Some(Err(error)) = socket.map(|socket| socket.send(&outgoing)) {
                tracing::debug!("cannot send from {} to {}: {error}", outgoing.from.address, outgoing.to);
            }
        }
        alarm
    }

    fn apply(&mut self, wanted: &Profile) {
        let mut profile = wanted.clone();
        for index in 0..self.states.len() {
            let protocol = self.states[index].0;
            self.states[index].1 = self.start(protocol, self.states[index].1, wanted);
            if self.states[index].1 != State::On {
                protocol.remove_from(&mut profile);
            }
        }
        (self.is_late, self.is_reloaded) = (true, false);
        let running: Vec<_> = Protocol::ALL.into_iter().filter(|protocol| protocol.is_in(&profile)).collect();
        if !running.is_empty() {
            self.scan();
        }
        let links = {
            let mut engine = self.responder.0.engine.lock();
            engine.configure(Instant::now(), profile, &self.listeners, &self.links);
            engine.links().to_vec()
        };
        // The goodbyes need the sockets that are about to close.
        self.flush();
        let is_open = |protocol| self.states.contains(&(protocol, State::On));
        self.sockets.retain(|socket| is_open(Protocol::of(socket.port)));
        if !is_open(Protocol::WsDiscovery) {
            self.http.clear();
            self.connections.drain(..).for_each(|connection| connection.abort());
        }
        for socket in &mut self.sockets {
            socket.follow(&links);
        }
        self.tell(wanted, &running, &links);
    }

    /// The state that a protocol has from now on.
    fn start(&mut self, protocol: Protocol, state: State, wanted: &Profile) -> State {
        let early = self.responder.0.early.lock().extract_if(.., |(other, _)| *other == protocol).next();
        if !protocol.is_in(wanted) {
            return State::Off;
        }
        let bound = match (protocol.obstacle(wanted), early) {
            (Some(why), _) => Err(why),
            (None, _) if state == State::On || (state == State::Failed && !self.is_reloaded) => return state,
            (None, Some((_, bound))) => bound,
            (None, None) => protocol.bind(&self.listeners, self.is_late),
        };
        match bound.and_then(|bound| self.adopt(bound).map_err(|error| error.to_string())) {
            Ok(state) => state,
            Err(_) if state == State::Failed => state,
            Err(why) => {
                tracing::warn!("files are served, but without {}: {why}", protocol.name());
                State::Failed
            }
        }
    }

    fn adopt(&mut self, bound: Bound) -> io::Result<State> {
        let state = if bound.datagrams.is_empty() { State::Off } else { State::On };
        for socket in bound.datagrams {
            self.sockets.push_back(socket.register()?);
        }
        for listener in bound.listeners {
            self.http.push(TcpListener::from_std(listener)?);
        }
        Ok(state)
    }

    fn scan(&mut self) {
        // It listens before it looks, so that no change falls between the two.
        let listening =
            if self.changes.is_none() { Changes::new().map(|it| self.changes = Some(it)) } else { Ok(()) };
        if let Err(error) = listening.and(Link::all().map(|links| self.links = links)) {
            tracing::warn!("discovery cannot follow the network's interfaces: {error}");
        }
    }

    fn tell(&mut self, wanted: &Profile, running: &[Protocol], links: &[Link]) {
        let protocols = running.iter().map(|protocol| protocol.name()).collect::<Vec<_>>().join(", ");
        let interfaces = links.iter().map(|link| link.name.as_str()).collect::<Vec<_>>().join(", ");
        let (name, interfaces) = (Printable(&wanted.name), Printable(interfaces));
        let is_silent = running.is_empty() || links.is_empty();
        let report = if is_silent {
            String::new()
        } else {
            format!("announcing {name} on {interfaces} by {protocols}")
        };
        if report != self.report && !report.is_empty() {
            tracing::info!("{report}");
        }
        self.report = report;
    }

    fn welcome(&mut self, stream: TcpStream) {
        let (Ok(local), Ok(peer)) = (stream.local_addr(), stream.peer_addr()) else { return };
        if !self.responder.0.engine.lock().serves(local.ip(), peer.ip()) {
            return;
        }
        self.connections.retain(|connection| !connection.is_finished());
        if self.connections.len() == metadata::MOST_CONNECTIONS {
            self.connections.pop_front().inspect(JoinHandle::abort);
        }
        self.connections.push_back(tokio::spawn(metadata::serve(self.responder.clone(), stream)));
    }
}

/// The sockets take turns, so that a flood on one leaves the others their share.
fn poll_event(
    cx: &mut Context<'_>,
    sockets: &mut VecDeque<PortSocket>,
    http: &[TcpListener],
    buffer: &mut [u8],
) -> Poll<Event> {
    for listener in http {
        if let Poll::Ready(accepted) = listener.poll_accept(cx) {
            return Poll::Ready(
                accepted.map_or(Event::AcceptFailed, |(stream, _)| Event::Connection(stream)),
            );
        }
    }
    for _ in 0..sockets.len() {
        sockets.rotate_left(1);
        if let Poll::Ready(received) = sockets[0].poll_receive(cx, buffer) {
            return Poll::Ready(
                received.map_or(Event::Nothing, |(arrival, length)| Event::Datagram(arrival, length)),
            );
        }
    }
    Poll::Pending
}

async fn at(moment: Option<Instant>) {
    match moment {
        Some(moment) => sleep_until(moment.into()).await,
        None => pending().await,
    }
}

async fn next_change(changes: Option<&Changes>) {
    match changes {
        Some(changes) => changes.next().await,
        None => pending().await,
    }
}
