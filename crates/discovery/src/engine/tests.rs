//! Engines on a simulated subnet, with a clock that jumps to the next alarm.

use std::time::Duration;

use super::*;
use crate::dns::{Family, Kind, Message, Question};
use crate::netbios::{Opcode, Outcome};
use crate::wsd::{Envelope, Uuid, compose, ns};
use crate::{Netbios, Scope, mdns};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_mins(1);
const ASKER: ([u8; 4], u16) = ([10, 0, 0, 99], 40_000);

fn address(number: u8) -> IpAddr {
    [10, 0, 0, number].into()
}

fn profile(name: &str, browser_rank: u8) -> Profile {
    let netbios = Some(Netbios { browser_rank, ..Netbios::default() });
    Profile {
        name: name.into(),
        workgroup: "HOME".into(),
        netbios,
        ws_discovery: true,
        mdns: true,
        ..Profile::default()
    }
}

fn with_wins(name: &str, wins: &[u8], is_wins_server: bool) -> Profile {
    let wins = wins.iter().map(|number| Ipv4Addr::new(10, 0, 0, *number)).collect();
    Profile { netbios: Some(Netbios { wins, is_wins_server, ..Netbios::default() }), ..profile(name, 0) }
}

fn server(name: &str) -> NetbiosName {
    NetbiosName::from_bytes(name.as_bytes(), Suffix::FILE_SERVER).unwrap()
}

fn query(name: NetbiosName, flags: u16) -> Vec<u8> {
    Packet::request(1, Opcode::QUERY, flags, name, &Scope::default()).encode()
}

struct Net {
    now: Instant,
    engines: Vec<(u8, Engine)>,
    sent: Vec<Outgoing>,
    carries_broadcasts: bool,
}

impl Net {
    fn new() -> Self {
        Self { now: Instant::now(), engines: Vec::new(), sent: Vec::new(), carries_broadcasts: true }
    }

    /// Starts or changes the machine `10.0.0.number`.
    fn set(&mut self, number: u8, profile: Profile) -> &mut Self {
        if !self.engines.iter().any(|(other, _)| *other == number) {
            self.engines.push((number, Engine::new(self.now, number.into(), 1)));
        }
        let addresses = vec![IpNet::new(address(number), 24).unwrap()];
        let (now, link) = (self.now, Link { index: 2, name: "eth0".into(), is_shared: true, addresses });
        self.engine(number).configure(now, profile, &[([0; 4], 445).into()], &[link]);
        self
    }

    fn crash(&mut self, number: u8) -> &mut Self {
        self.engines.retain(|(other, _)| *other != number);
        self
    }

    fn engine(&mut self, number: u8) -> &mut Engine {
        self.engines.iter_mut().find(|(other, _)| *other == number).map(|(_, engine)| engine).unwrap()
    }

    fn deliver(&mut self, port: Port, from: SocketAddr, to: IpAddr, bytes: &[u8]) {
        let is_for_all = self.carries_broadcasts && (to.is_multicast() || to == address(255));
        for (_, engine) in self.engines.iter_mut().filter(|(number, _)| is_for_all || to == address(*number))
        {
            engine.hear(self.now, Arrival { port, link: 2, from, to }, bytes);
        }
    }

    fn run(&mut self, time: Duration) -> &mut Self {
        let end = self.now + time;
        loop {
            let (outboxes, alarms): (Vec<_>, Vec<_>) =
                self.engines.iter_mut().map(|(_, it)| it.poll(self.now)).unzip();
            let outbox = outboxes.concat();
            for Outgoing { from, to, bytes } in
                outbox.iter().filter(|it| it.to.port() == it.from.port.number())
            {
                self.deliver(from.port, SocketAddr::new(from.address, to.port()), to.ip(), bytes);
            }
            if outbox.is_empty() {
                let next = alarms.into_iter().flatten().min().filter(|alarm| *alarm <= end);
                self.now = next.unwrap_or(end).max(self.now);
                if next.is_none() {
                    return self;
                }
            }
            self.sent.extend(outbox);
        }
    }

    /// The answers that a program which is no engine gets.
    fn ask(&mut self, port: Port, from: impl Into<SocketAddr>, to: IpAddr, bytes: &[u8]) -> Vec<Vec<u8>> {
        let from = from.into();
        self.sent.clear();
        self.deliver(port, from, to, bytes);
        self.run(SECOND).sent.iter().filter(|it| it.to == from).map(|it| it.bytes.clone()).collect()
    }

    /// The last bytes of the addresses that have a name, as `whom` knows them.
    fn owners(&mut self, name: NetbiosName, whom: u8) -> Vec<u8> {
        let flags = flag::RECURSION_DESIRED | if whom == 255 { flag::BROADCAST } else { 0 };
        let replies = self.ask(Port::Names, ASKER, address(whom), &query(name, flags));
        let owners =
            replies.iter().flat_map(|reply| Packet::decode(reply).unwrap().owners().collect::<Vec<_>>());
        owners.map(|owner| owner.address.octets()[3]).collect()
    }

    fn masters(&mut self) -> Vec<u8> {
        self.owners(server("HOME").with(Suffix::MASTER_BROWSER), 255)
    }

    fn listed_by(&mut self, number: u8, peer: IpAddr) -> Vec<String> {
        let now = self.now;
        let servers = self.engine(number).browse_list(now, peer).servers;
        servers.iter().map(|listing| listing.name.text(CodePage::default())).collect()
    }

    /// Each instance of `_smb._tcp`, with its host.
    fn instances(&mut self) -> Vec<String> {
        let questions = vec![Question::new(mdns::local(&["_smb", "_tcp"]), Kind::PTR)];
        let replies = self.ask(
            Port::Mdns,
            ASKER,
            mdns::GROUPS[0],
            &Message { questions, ..Message::default() }.encode(),
        );
        let describe = |reply: &Vec<u8>| {
            let reply = Message::decode(reply, Family::Dns).unwrap();
            let place = reply.records().find(|record| record.kind == Kind::SRV).unwrap();
            format!("{} at {}", place.name.first_label(), place.target().unwrap())
        };
        replies.iter().map(describe).collect()
    }
}

#[test]
fn a_name_is_defended_and_taken_over_once_it_is_free() {
    let mut net = Net::new();
    net.set(1, profile("NAS", 0)).run(MINUTE).set(2, profile("nas", 0)).run(MINUTE);
    assert_eq!(net.owners(server("NAS"), 255), [1]);
    assert_eq!(net.owners(server("nas"), 255), [1], "as Open PS2 Loader asks");
    assert_eq!(net.owners(server("HOME").with(Suffix::WORKSTATION), 255), [1, 2]);
    assert_eq!(net.set(1, Profile::default()).run(5 * MINUTE).owners(server("NAS"), 255), [2]);
}

#[test]
fn the_highest_rank_is_master_and_the_next_takes_over() {
    let mut net = Net::new();
    net.set(1, profile("A", 1)).set(2, profile("B", 20)).set(3, profile("C", 0));
    assert_eq!(net.run(15 * SECOND).masters(), [2]);
    assert_eq!(net.set(4, profile("D", 20)).run(15 * SECOND).masters(), [2], "an equal does not unseat it");
    assert_eq!(net.set(5, profile("E", 32)).run(15 * SECOND).masters(), [5]);
    assert_eq!(net.listed_by(5, address(99)), ["E", "A", "B", "C", "D"]);

    assert_eq!(net.set(5, Profile::default()).run(15 * SECOND).masters(), [2], "after a goodbye");
    assert_eq!(net.listed_by(2, address(99)), ["B", "A", "C", "D"]);
    assert_eq!(net.crash(2).run(40 * MINUTE).masters(), [4], "after a crash");
    assert_eq!(net.listed_by(4, address(99)), ["D", "A", "C"]);
    assert_eq!(net.listed_by(4, [192, 0, 2, 1].into()), [""; 0], "for a peer on another subnet");
}

#[test]
fn two_masters_that_meet_hold_an_election() {
    let mut net = Net { carries_broadcasts: false, ..Net::new() };
    net.set(1, profile("A", 8)).set(2, profile("B", 9)).run(MINUTE / 2).carries_broadcasts = true;
    assert_eq!(net.masters(), [1, 2]);
    assert_eq!(net.run(MINUTE).masters(), [2]);
}

#[test]
fn a_settled_server_sends_five_announcements_an_hour() {
    let mut net = Net::new();
    net.set(1, profile("NAS", 0)).run(60 * MINUTE).sent.clear();
    assert_eq!(net.run(60 * MINUTE).sent.len(), 5);
}

#[test]
fn wins_keeps_a_name_for_as_long_as_its_owner_lives() {
    let mut net = Net { carries_broadcasts: false, ..Net::new() };
    // The first of the client's two servers is not there.
    net.set(1, with_wins("WINS", &[], true)).set(2, with_wins("PC", &[7, 1], false)).run(MINUTE);
    assert_eq!([net.owners(server("WINS"), 1), net.owners(server("PC"), 1)], [[1], [2]]);
    assert_eq!(net.owners(server("HOME").with(Suffix::WORKSTATION), 1), [1, 2]);

    net.set(3, with_wins("PC", &[1], false)).run(180 * MINUTE);
    assert_eq!(net.owners(server("PC"), 1), [2], "the owner has answered each challenge");
    assert_eq!(net.crash(2).run(6 * MINUTE).owners(server("PC"), 1), [3]);
    net.crash(1).set(1, with_wins("WINS", &[], true));
    assert_eq!(net.run(6 * MINUTE).owners(server("PC"), 1), [3], "after a restart of the server");
    assert_eq!(net.set(3, Profile::default()).run(SECOND).owners(server("PC"), 1), [0; 0], "released");
    net.set(4, with_wins("PC", &[1], false)).run(MINUTE);
    assert_eq!(net.crash(4).run(62 * MINUTE).owners(server("PC"), 1), [0; 0], "run out");
}

#[test]
fn wins_limits_what_one_client_may_do() {
    let mut net = Net::new();
    net.set(1, with_wins("WINS", &[], true)).set(2, with_wins("PC", &[1], false)).run(MINUTE);
    let mut send = |opcode, name: &str, owner: [u8; 4]| {
        let request = Packet::request(1, opcode, flag::RECURSION_DESIRED, server(name), &Scope::default());
        let request = request.with_owners(0, [Owner::new(owner.into(), false, true)]).encode();
        Packet::decode(&net.ask(Port::Names, ASKER, address(1), &request)[0]).unwrap().outcome
    };
    assert_eq!(send(Opcode::REGISTER, "WINS", ASKER.0), Outcome::TAKEN);
    assert_eq!(send(Opcode::RELEASE, "PC", [10, 0, 0, 2]), Outcome::TAKEN);
    for stranger in [[192, 0, 2, 1], [10, 0, 0, 255]] {
        assert_eq!(send(Opcode::REGISTER, "FAR", stranger), Outcome::REFUSED);
    }
    let outcomes = (0..100).map(|number| send(Opcode::REGISTER, &format!("N{number}"), ASKER.0));
    assert_eq!(outcomes.filter(|outcome| *outcome == Outcome::SUCCESS).count(), 64);
}

#[test]
fn mdns_settles_a_tie_and_numbers_a_latecomer() {
    let mut net = Net::new();
    net.set(1, profile("My NAS", 0)).set(2, profile("My NAS", 0)).run(MINUTE).set(3, profile("my nas", 0));
    let expected = ["My NAS (2) at My-NAS-2.local", "My NAS at My-NAS.local", "my nas (3) at my-nas-3.local"];
    assert_eq!(net.run(MINUTE).instances(), expected);
}

#[test]
fn mdns_leaves_the_host_name_to_the_machines_own_responder() {
    let mut net = Net::new();
    net.set(1, profile("NAS", 0)).run(MINUTE);
    let name = mdns::local(&["nas"]);
    let record =
        crate::dns::Record { name, kind: Kind::A, is_unique: false, ttl: 120, data: vec![10, 0, 0, 1] };
    let probe = Message { authorities: vec![record], ..Message::default() };
    net.deliver(Port::Mdns, SocketAddr::new(address(1), mdns::PORT), mdns::GROUPS[0], &probe.encode());
    assert_eq!(net.run(MINUTE).instances(), ["NAS at NAS-2.local"]);
}

#[test]
fn mdns_takes_no_offence_at_its_own_address_on_another_link() {
    let (mut net, now) = (Net::new(), Instant::now());
    let link = |index, address: &str| Link {
        index,
        name: String::new(),
        is_shared: true,
        addresses: vec![address.parse().unwrap()],
    };
    let links = [link(2, "10.0.0.1/24"), link(3, "10.0.1.1/24")];
    net.set(1, Profile::default()).engine(1).configure(
        now,
        profile("NAS", 0),
        &[([0; 4], 445).into()],
        &links,
    );
    let name = mdns::local(&["nas"]);
    let record =
        crate::dns::Record { name, kind: Kind::A, is_unique: true, ttl: 120, data: vec![10, 0, 1, 1] };
    let reflected =
        Message { flags: crate::dns::RESPONSE, answers: vec![record], ..Message::default() }.encode();
    for _ in 0..50 {
        net.deliver(Port::Mdns, SocketAddr::new(address(7), mdns::PORT), mdns::GROUPS[0], &reflected);
        net.run(SECOND / 10);
    }
    assert_eq!(net.instances(), ["NAS at NAS.local"]);
}

#[test]
fn mdns_repeats_no_record_within_a_second_and_none_that_the_asker_knows() {
    let mut net = Net::new();
    net.set(1, Profile { netbios: None, ..profile("NAS", 0) }).run(MINUTE).sent.clear();
    let questions = vec![Question::new(mdns::local(&["_smb", "_tcp"]), Kind::PTR)];
    let (mut query, from) =
        (Message { questions, ..Message::default() }, SocketAddr::new(address(99), mdns::PORT));
    for _ in 0..250 {
        net.deliver(Port::Mdns, from, mdns::GROUPS[0], &query.encode());
        net.run(SECOND / 100);
    }
    assert_eq!(net.sent.len(), 3);
    query.answers = Message::decode(&net.sent[0].bytes, Family::Dns).unwrap().answers;
    net.run(MINUTE).sent.clear();
    net.deliver(Port::Mdns, from, mdns::GROUPS[0], &query.encode());
    assert_eq!(net.run(MINUTE).sent.len(), 0);
}

/// One of each kind that is answered, and the address for everyone.
fn requests(id: u64) -> [(Port, IpAddr, Vec<u8>); 3] {
    let questions = vec![Question::new(mdns::local(&["NAS"]), Kind::A)];
    [
        (Port::Names, address(255), query(server("NAS"), 0)),
        (Port::Wsd, crate::wsd::GROUPS[0], compose::probe(Uuid::random(&mut fastrand::Rng::with_seed(id)))),
        (Port::Mdns, mdns::GROUPS[0], Message { questions, ..Message::default() }.encode()),
    ]
}

#[test]
fn only_one_machine_on_a_subnet_of_ours_or_in_the_settings_is_answered() {
    let mut net = Net::new();
    let answer = vec!["192.0.2.0/25".parse().unwrap(), "224.0.0.0/4".parse().unwrap()];
    net.set(1, Profile { answer, ..profile("NAS", 0) }).run(MINUTE);
    let senders =
        [(ASKER.0, 1), ([192, 0, 2, 1], 1), ([192, 0, 2, 200], 0), ([10, 0, 0, 255], 0), ([224, 0, 0, 1], 0)];
    for (sender, expected) in senders {
        for ((port, everyone, first), (_, _, second)) in requests(1).into_iter().zip(requests(2)) {
            let counts = [(everyone, first), (address(1), second)]
                .map(|(to, it)| net.ask(port, (sender, 9), to, &it).len());
            assert_eq!(counts, [expected; 2], "{port:?} from {sender:?}");
        }
    }
}

#[test]
fn a_flood_of_requests_gets_few_answers() {
    for index in 0..3 {
        let mut net = Net::new();
        net.set(1, profile("NAS", 0)).run(MINUTE / 2).sent.clear();
        for id in 0..1000 {
            let (port, to, request) = &requests(id)[index];
            net.deliver(*port, ASKER.into(), *to, request);
            net.run(SECOND / 1000);
        }
        let bytes: usize = net.sent.iter().map(|it| it.bytes.len().max(256)).sum();
        assert!((1..=5 * 8192).contains(&bytes), "{index}: {bytes}");
    }
}

#[test]
fn names_stay_text_in_the_metadata() {
    let mut net = Net::new();
    net.set(1, Profile { comment: "</a>&amp;\u{1}]]>".into(), ..profile("A&B", 0) }).run(MINUTE);
    let (port, to, probe) = &requests(1)[1];
    let found = net.ask(*port, ASKER, *to, probe).remove(0);
    let found = Envelope::parse(&found).unwrap();
    let path = found.field((ns::DISCOVERY, "XAddrs")).unwrap().strip_prefix("http://10.0.0.1:5357").unwrap();
    let request = compose::get(Uuid::random(&mut fastrand::Rng::with_seed(0)), "urn:x");
    let metadata = net.engine(1).metadata(path, &request).unwrap();
    let metadata = Envelope::parse(&metadata).unwrap();
    assert_eq!(metadata.field((ns::PUBLICATION, "Computer")), Some("A&B/Workgroup:HOME"));
    assert_eq!(metadata.field((ns::DEVICES, "FriendlyName")), Some("</a>&amp;\u{FFFD}]]>"));
}

#[test]
fn damaged_datagrams_of_every_kind_leave_the_server_answering() {
    let mut net = Net::new();
    net.set(1, with_wins("NAS", &[], true)).set(2, with_wins("PC", &[1], false)).set(3, profile("MAC", 9));
    let mut samples = std::mem::take(&mut net.run(MINUTE).sent);
    samples.extend(std::mem::take(
        &mut net.set(2, Profile::default()).set(3, Profile::default()).run(SECOND).sent,
    ));
    let samples = samples.into_iter().map(|it| (it.from.port, it.to.ip(), it.bytes));
    let (samples, mut random) = (samples.chain(requests(1)).collect::<Vec<_>>(), fastrand::Rng::with_seed(7));
    net.crash(2).crash(3);
    for _ in 0..20_000 {
        let (port, to, mut bytes) = random.choice(&samples).unwrap().clone();
        for _ in 0..random.u8(1..4) {
            let index = random.usize(..bytes.len());
            bytes[index] = random.choice([0, 0xC0, 0xFF, random.clone().u8(..)]).unwrap();
        }
        bytes.truncate(random.usize(..4 * bytes.len()));
        net.deliver(port, SocketAddr::new(address(random.u8(2..9)), port.number()), to, &bytes);
        net.run(SECOND / 100);
    }
    assert_eq!(net.run(10 * MINUTE).owners(server("NAS"), 255), [1]);
    assert_eq!(net.instances().len(), 1);
}
