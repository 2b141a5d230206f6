//! Calls through a pipe, to a host with a hundred shares.

use semba_nt::info::Info;
use semba_nt::{NtStatus, WideString};

use super::*;
use crate::dce::{Association, Body, Context, FragmentFlags, Pdu};
use crate::ndr::{ReadNdr, WriteNdr};
use crate::pipe::{LARGEST_REQUEST, Pipe};
use crate::rap::Status;
use crate::srvsvc::{ShareEnumRequest, ShareEnumResponse};

const CONTEXT: u16 = 7;

#[derive(Debug)]
struct Sample;

impl Host for Sample {
    fn identity(&self) -> Identity {
        Identity::default()
    }

    fn clock(&self) -> (FileTime, i32) {
        (FileTime::from_unix(1_000_000_000, 250_000_000), -60)
    }

    fn shares(&self) -> Vec<Share> {
        (0..100).map(|number| Share { name: format!("share {number}"), ..Share::default() }).collect()
    }

    fn activity(&self) -> Option<Activity> {
        None
    }

    fn accounts(&self) -> Vec<Account> {
        Vec::new()
    }
}

fn bound(name: &str) -> Pipe {
    let service = Service::all().into_iter().find(|service| service.pipe() == name).unwrap();
    let association = Association { max_send: 0, max_receive: 0, group: 0 };
    let contexts =
        vec![Context { id: CONTEXT, interface: service.interface(), encodings: vec![Syntax::NDR] }];
    let mut pipe = Pipe::open(&WideString::from(name).to_upcase(), Box::new(Sample)).unwrap();
    pipe.write(&Pdu::whole(1, Body::Bind { association, contexts }).encode().unwrap()).unwrap();
    pipe.read(usize::MAX).unwrap();
    pipe
}

fn fragment(call: u32, flags: FragmentFlags, operation: u16, stub: &[u8]) -> Vec<u8> {
    let mut pdu = Pdu::whole(call, Body::Request { context: CONTEXT, operation, stub });
    pdu.flags = flags;
    pdu.encode().unwrap()
}

fn results(pipe: &mut Pipe) -> Result<Vec<u8>, Fault> {
    let mut results = Vec::new();
    while let Ok((fragment, true)) = pipe.read(1432) {
        match Pdu::decode(&fragment).unwrap().body {
            Body::Response { stub, .. } => results.extend_from_slice(stub),
            Body::Fault { status, .. } => return Err(Fault(status)),
            other => panic!("{other:?}"),
        }
    }
    Ok(results)
}

fn call(pipe: &mut Pipe, operation: u16, stub: &[u8]) -> Result<Vec<u8>, Fault> {
    pipe.write(&fragment(2, FragmentFlags::all(), operation, stub)).unwrap();
    results(pipe)
}

fn listing(preferred_size: u32, resume: Option<u32>) -> Vec<u8> {
    ShareEnumRequest { server: "".into(), preferred_size, resume }.to_bytes().unwrap()
}

#[test]
fn a_call_may_come_in_fragments_byte_by_byte_and_a_long_answer_goes_in_fragments() {
    let (mut pipe, stub) = (bound("srvsvc"), listing(0, None));
    let parts = [
        (FragmentFlags::FIRST, 0..8),
        (FragmentFlags::empty(), 8..16),
        (FragmentFlags::LAST, 16..stub.len()),
    ];
    let stream = parts.map(|(flags, range)| fragment(2, flags, 15, &stub[range])).concat();
    stream.chunks(1).for_each(|byte| pipe.write(byte).unwrap());
    assert_eq!(pipe.write(&stream), Err(NtStatus::PIPE_BUSY));
    assert_eq!(ShareEnumResponse::decode(&results(&mut pipe).unwrap()).unwrap().shares.len(), 100);
}

#[test]
fn a_list_comes_in_pages_of_the_preferred_size() {
    for (size, pages) in [(0, 100), (1000, 4), (u32::MAX, 1)] {
        let (mut pipe, mut names, mut resume) = (bound("srvsvc"), Vec::new(), Some(0));
        for page in 1..=pages {
            let answer =
                ShareEnumResponse::decode(&call(&mut pipe, 15, &listing(size, resume)).unwrap()).unwrap();
            let status = if page == pages { Status::SUCCESS } else { Status::MORE_DATA };
            assert_eq!((answer.status, answer.total as usize), (status.0.into(), 100 - names.len()));
            names.extend(answer.shares.iter().map(|share| share.name.to_string()));
            resume = answer.resume;
        }
        assert!(names.into_iter().eq(Sample.shares().into_iter().map(|share| share.name)));
    }
}

#[test]
fn the_time_is_in_utc_with_the_zone_beside_it() {
    let results = call(&mut bound("srvsvc"), 28, &[0; 4]).unwrap();
    let words: Vec<i32> = Reader::new(&results).list(14).unwrap();
    assert_eq!((words[1], &words[3..]), (1_000_000_000, &[1, 46, 40, 25, -60, 10, 9, 9, 2001, 0, 0][..]));
}

#[test]
fn bad_calls_get_faults_and_the_pipe_goes_on() {
    let mut pipe = bound("srvsvc");
    assert_eq!(call(&mut pipe, 99, &[]), Err(Fault::UNKNOWN_OPERATION));
    let stub = listing(0, Some(0));
    assert!((0..stub.len()).all(|length| call(&mut pipe, 15, &stub[..length]) == Err(Fault::BAD_STUB)));
    pipe.write(&Pdu::whole(3, Body::Request { context: 8, operation: 15, stub: &stub }).encode().unwrap())
        .unwrap();
    assert_eq!(results(&mut pipe), Err(Fault::UNKNOWN_INTERFACE));
    assert!(call(&mut pipe, 15, &stub).is_ok());
}

#[test]
fn every_operation_survives_any_filling() {
    for (name, operation) in Service::all().iter().flat_map(|it| (0..80).map(|number| (it.pipe(), number))) {
        for word in [0, 1, 2, 502, u32::MAX] {
            let answer = call(&mut bound(name), operation, &word.to_le_bytes().repeat(40));
            assert!(!answer.is_ok_and(|results| results.len() < 4), "{name} {operation} has no status");
        }
    }
}

#[test]
fn garbage_a_stray_fragment_and_an_endless_call_break_the_pipe() {
    let start = fragment(2, FragmentFlags::FIRST, 15, &[0; 8]);
    let stray = [start.clone(), fragment(3, FragmentFlags::LAST, 15, &[])].concat();
    let endless = [start, fragment(2, FragmentFlags::empty(), 15, &[0; 1024]).repeat(LARGEST_REQUEST / 1024)];
    for stream in [vec![0; 16], stray, endless.concat()] {
        let mut pipe = bound("srvsvc");
        assert_eq!(
            stream.chunks(500).try_for_each(|part| pipe.write(part)),
            Err(NtStatus::PIPE_DISCONNECTED)
        );
    }
}

#[test]
fn policy_handles_are_limited_and_a_closed_one_is_unknown() {
    let mut pipe = bound("lsarpc");
    let mut open = || Reader::new(&call(&mut pipe, 44, &[]).unwrap()).ndr::<([u8; 20], u32)>().unwrap();
    let opened: Vec<_> =
        std::iter::repeat_with(&mut open).take_while(|(_, status)| *status == 0).take(99).collect();
    assert_eq!(opened.len(), 64);
    let handle = Writer::collect(|writer| _ = writer.ndr(&opened[5].0)).unwrap();
    assert_eq!(call(&mut pipe, 0, &handle), Ok(vec![0; 24]));
    assert_eq!(call(&mut pipe, 0, &handle), Err(Fault::UNKNOWN_HANDLE));
}

#[test]
fn a_bind_that_asks_for_authentication_is_refused() {
    let association = Association { max_send: 0, max_receive: 0, group: 0 };
    let mut bind = Pdu::whole(4, Body::Bind { association, contexts: Vec::new() }).encode().unwrap();
    bind.extend([0; 24]);
    (bind[8], bind[10]) = (bind[8] + 24, 16);
    let mut pipe = bound("wkssvc");
    pipe.write(&bind).unwrap();
    assert_eq!(Pdu::decode(&pipe.read(99).unwrap().0), Ok(Pdu::whole(4, Body::BindRefused { reason: 8 })));
}
