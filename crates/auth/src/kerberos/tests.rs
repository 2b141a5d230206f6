//! Logins with tickets that are made here. Those of real KDCs are in the tests of the binary.

use std::sync::Arc;

use hex_literal::hex;
use jiff::{SignedDuration, Timestamp};
use semba_nt::codec::Writer;
use semba_nt::{CodePage, FileTime, WideString};

use super::der::{Der, Flags};
use super::key::Usage;
use super::message::{self, Ticket, TicketPart, Typed, tag};
use super::{
    Cache, Credential, Entry, Error, FirstTicket, Initiator, Key, KeyKind, Keytab, Principal, Purpose,
    Secret, Service, TicketFault, Visitor, pac, service,
};
use crate::spnego::{self, Mechanism, Offer, Reply, State};
use crate::{Acceptor, Mechanisms, ServerNames, Step, TokenError};

const NOW: Timestamp = Timestamp::constant(1_700_000_000, 0);
const SKEW: SignedDuration = SignedDuration::from_mins(5);
const SECOND: SignedDuration = SignedDuration::from_secs(1);

fn key(byte: u8) -> Key {
    Key::from_random(KeyKind::Aes256, &[byte; 32])
}

fn service() -> Service {
    let entries = vec![Entry { principal: Principal::new("cifs/nas", "A"), version: 300, key: key(1) }];
    Service {
        realm: "A".into(),
        keytab: Arc::new(Keytab { entries }),
        clock_skew: SKEW,
        random: [9; 32].into(),
    }
}

fn acceptor(ntlm: bool) -> Acceptor {
    let names = ServerNames { computer: "NAS".into(), domain: "A".into(), code_page: CodePage::default() };
    let acceptor = Acceptor::new(names, [0; 8], FileTime::from_unix(NOW.as_second(), 0));
    acceptor.with_kerberos(service(), Mechanisms { kerberos: true, ntlm })
}

/// Ann's ticket, of an hour.
fn credential(change: impl FnOnce(&mut TicketPart)) -> Credential {
    let (client, service) = (Principal::new("ann", "A"), Principal::new("cifs/nas", "A"));
    let mut part = TicketPart {
        key: key(2).to_send(),
        realm: "A".into(),
        client: client.to_send(),
        authenticated: NOW,
        end: NOW + SignedDuration::from_hours(1),
        ..TicketPart::default()
    };
    change(&mut part);
    let sealed = key(1).seal(Usage::Ticket, part.encode_as(tag::TICKET_PART)).unwrap();
    let ticket = Ticket { version: 5, realm: "A".into(), service: service.to_send(), sealed };
    Credential { client, service, end: part.end, key: key(2), ticket: ticket.encode_as(tag::TICKET) }
}

fn start(credential: &Credential, now: Timestamp) -> (Initiator, Vec<u8>) {
    Initiator::start(credential, Purpose::SessionKey, now, &[3; 32]).unwrap()
}

/// Without SPNEGO.
fn bare(token: &[u8]) -> Vec<u8> {
    Offer::decode(token).unwrap().token.unwrap()
}

fn accept(credential: &Credential, client_time: Timestamp) -> Result<Visitor, TicketFault> {
    service().accept(&bare(&start(credential, client_time).1), NOW).map(|(visitor, _)| visitor)
}

fn visitor(step: Result<Step, TokenError>) -> Visitor {
    match step {
        Ok(Step::Visitor(visitor)) => *visitor,
        other => panic!("{other:?}"),
    }
}

fn reply(step: Result<Step, TokenError>) -> Reply {
    match step {
        Ok(Step::Continue(token)) => Reply::decode(&token).unwrap(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn both_sides_get_the_key_that_the_server_chose_under_either_identifier() {
    for choice in Mechanism::KERBEROS {
        let (initiator, token) = start(&credential(|_| {}), NOW);
        let offer = spnego::offer(&spnego::list(&[choice, Mechanism::Ntlm]), &bare(&token));
        let visitor = visitor(acceptor(true).step(&offer));
        assert_eq!(Reply::decode(&visitor.token).unwrap().choice, Some(choice));
        assert_eq!(initiator.finish(&visitor.token).unwrap().session_key(), visitor.session_key);
        assert_eq!(visitor.session_key.as_bytes(), [9; 32]);
        assert_eq!(visitor.expires, NOW + SignedDuration::from_mins(65));
    }
}

#[test]
fn a_client_takes_no_success_without_the_servers_proof_of_this_very_login() {
    let login = |now| start(&credential(|_| {}), now);
    let other_proof = visitor(acceptor(true).step(&login(NOW + SECOND).1)).token;
    let no_proof = Reply { state: Some(State::COMPLETED), ..Reply::default() }.encode();
    for token in [other_proof, no_proof, Vec::new()] {
        assert_eq!(login(NOW).0.finish(&token).unwrap_err(), Error::Tampered);
    }
}

#[test]
fn kerberos_as_a_second_choice_needs_the_list_signed_by_both() {
    let list = spnego::list(&[Mechanism::Ntlm, Mechanism::Kerberos]);
    for (signed, is_admitted) in [(Some(&list), true), (Some(&spnego::mechanisms()), false), (None, false)] {
        let (mut acceptor, (initiator, token)) = (acceptor(false), start(&credential(|_| {}), NOW));
        let choice = reply(acceptor.step(&spnego::offer(&list, b"for NTLM")));
        assert_eq!((choice.state, choice.choice), (Some(State::MIC_REQUESTED), Some(Mechanism::Kerberos)));
        let mut proof =
            reply(acceptor.step(&Reply { token: Some(bare(&token)), ..Reply::default() }.encode()));
        let server_mic = proof.mic.take().unwrap();
        let mut context = initiator.finish(&proof.encode()).unwrap();
        assert!(context.verify(&list, &server_mic));
        let mic = signed.map(|list| context.sign(list).unwrap());
        let step = acceptor.step(&Reply { mic, ..Reply::default() }.encode());
        assert_eq!(matches!(step, Ok(Step::Visitor(_))), is_admitted, "{step:?}");
    }
}

#[test]
fn times_hold_to_the_second() {
    let (ann, usual) = (Principal::new("ann", "A"), credential(|_| {}));
    for ahead in [SKEW, -SKEW] {
        accept(&usual, NOW + ahead).unwrap();
        let beyond = ahead + SECOND * i32::from(ahead.signum());
        assert_eq!(accept(&usual, NOW + beyond).unwrap_err(), TicketFault::Skew(ann.clone(), beyond));
    }
    accept(&credential(|it| it.end = NOW - SKEW + SECOND), NOW).unwrap();
    accept(&credential(|it| it.end = Timestamp::MAX), NOW).unwrap();
    let fault = |change: &dyn Fn(&mut TicketPart)| accept(&credential(change), NOW).unwrap_err();
    assert_eq!(fault(&|it| it.end = NOW - SKEW), TicketFault::Expired(ann.clone()));
    assert_eq!(fault(&|it| it.start = Some(NOW + SKEW + SECOND)), TicketFault::Skew(ann, SKEW + SECOND));
}

#[test]
fn a_ticket_must_be_valid_and_the_clients_own() {
    let fault = |change: &dyn Fn(&mut TicketPart)| accept(&credential(change), NOW).unwrap_err();
    let not_valid = TicketFault::NotValid(Principal::new("ann", "A"));
    assert_eq!(fault(&|it| it.flags = service::INVALID), not_valid);
    assert_eq!(fault(&|it| it.flags = service::ANONYMOUS), not_valid);
    assert_eq!(fault(&|it| it.transited.value = b"B,C".to_vec()), not_valid);
    accept(&credential(|it| (it.transited.value, it.flags) = (b"B".to_vec(), Flags::bit(12))), NOW).unwrap();
    assert_eq!(fault(&|it| it.realm = "B".into()), TicketFault::Altered);
    assert_eq!(fault(&|it| it.key = key(4).to_send()), TicketFault::Altered);
    assert_eq!(fault(&|it| it.key.kind = 23), TicketFault::OtherKeyKind(23));
}

const KDC_SIGNATURE_START: usize = 132;

fn signed_pac(user: &str, time: Timestamp, key: &Key) -> Vec<u8> {
    let mut pac = Writer::collect(|writer| {
        writer.put(4_u32).put(0_u32);
        let kinds =
            [pac::LOGON_INFORMATION, pac::CLIENT_INFORMATION, pac::SERVER_SIGNATURE, pac::KDC_SIGNATURE];
        for (kind, (size, offset)) in
            kinds.into_iter().zip([(24_u32, 72_u64), (16, 96), (16, 112), (16, 128)])
        {
            writer.put(kind).put(size).put(offset);
        }
        writer
            .bytes(&[7; 24])
            .put(FileTime::from_unix(time.as_second(), 0))
            .put(6_u16)
            .wide(&WideString::from(user));
        writer.put(16_u32).zeros(12).put(16_u32).zeros(12);
    })
    .unwrap();
    let signature = key.checksum(Usage::Pac, &pac).unwrap();
    pac[116..128].copy_from_slice(&signature);
    pac
}

fn accept_pacs(pacs: &[Vec<u8>]) -> Result<Option<Vec<u8>>, TicketFault> {
    let elements: Vec<_> = pacs.iter().map(|pac| Typed { kind: pac::PAC, value: pac.clone() }).collect();
    let container = Typed { kind: pac::IF_RELEVANT, value: elements.encode() };
    accept(&credential(|it| it.authorization = Some(vec![container])), NOW).map(|it| it.logon_information)
}

#[test]
fn a_pac_counts_only_whole_alone_and_in_its_own_ticket() {
    let good = signed_pac("ANN", NOW, &key(1));
    assert_eq!(accept_pacs(std::slice::from_ref(&good)), Ok(Some(vec![7; 24])));
    assert_eq!(accept_pacs(&[]), Ok(None));
    assert_eq!(accept_pacs(&[good.clone(), good.clone()]), Err(TicketFault::WrongPac));
    let others = [
        signed_pac("bob", NOW, &key(1)),
        signed_pac("ann", NOW + SECOND, &key(1)),
        signed_pac("ann", NOW, &key(2)),
    ];
    for pac in
        others.into_iter().chain(damaged(&good).filter(|it| !it.starts_with(&good[..KDC_SIGNATURE_START])))
    {
        assert_eq!(accept_pacs(&[pac]), Err(TicketFault::WrongPac));
    }
}

/// Each way to cut the bytes short, and three ways to change each.
fn damaged(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len()).flat_map(|at| {
        let changed = |mask: u8| [&bytes[..at], &[bytes[at] ^ mask], &bytes[at + 1..]].concat();
        [bytes[..at].to_vec(), changed(1), changed(0x80), changed(0xFF)]
    })
}

#[test]
fn no_damage_to_a_token_panics_or_makes_a_replay_look_new() {
    let login = || start(&credential(|_| {}), NOW);
    let token = login().1;
    let original = visitor(acceptor(true).step(&token));
    for token in damaged(&token) {
        if let Ok(Step::Visitor(visitor)) = acceptor(true).step(&token) {
            assert_eq!((&visitor.client, visitor.fingerprint), (&original.client, original.fingerprint));
        }
        let ann = Principal::new("ann", "A");
        assert!(FirstTicket::new(&ann, Secret::Password("")).reply(&token, 0).is_err());
    }
    for token in damaged(&original.token) {
        assert!(login().0.finish(&token).ok().is_none_or(|it| it.session_key() == original.session_key));
    }
    assert!(message::open_token(&hex!("6080 3080").repeat(30_000)).is_err());
}

#[test]
fn sealed_messages_open_once_in_order_and_however_they_are_rotated() {
    let (initiator, token) = start(&credential(|_| {}), NOW);
    let (visitor, mut server) = service().accept(&bare(&token), NOW).unwrap();
    let mut client =
        initiator.finish(&Reply { token: Some(visitor.token), ..Reply::default() }.encode()).unwrap();
    let mut sealed = server.seal(b"first").unwrap();
    // As Windows sends it.
    sealed[7] = 28;
    sealed[16..].rotate_right(28);
    assert_eq!(client.open(&sealed).unwrap(), b"first");
    assert_eq!(client.open(&sealed), Err(Error::Tampered));
    assert_eq!(server.open(&client.seal(b"").unwrap()).unwrap(), b"");
    assert!(damaged(&sealed).all(|token| server.open(&token).is_err()));
}

#[test]
fn a_keytab_survives_with_a_long_version_and_no_damage_to_a_file_panics() {
    let bytes = service().keytab.encode(0).unwrap();
    let [entry] = &Keytab::decode(&bytes).unwrap().entries[..] else { panic!("there is one entry") };
    assert_eq!(
        (entry.principal.to_string().as_str(), entry.version, entry.key.as_bytes()),
        ("cifs/nas@A", 300, &[1; 32][..])
    );
    for file in damaged(&bytes) {
        assert!(Keytab::decode(&file).ok().is_none_or(|keytab| keytab.entries.len() < 2));
        assert!(Cache::decode(&[&[5, 4], &file[..]].concat()).is_err());
    }
}
