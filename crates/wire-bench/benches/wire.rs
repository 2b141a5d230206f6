//! The codec, signing and encryption, without I/O: `cargo bench -p semba-wire-bench --all-features`.

#![allow(clippy::unwrap_used, reason = "a panic is how a benchmark fails")]

use std::hint::black_box;

use criterion::{BatchSize, BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use semba_nt::{AccessMask, CreateDisposition, CreateOptions, Dialect, FileAttributes, ShareAccess};
use semba_wire::smb1;
use semba_wire::smb2::{
    Body, Channel, Cipher, Command, CreateContext, CreateRequest, FileId, Header, ImpersonationLevel,
    OplockLevel, PreauthHash, ReadRequest, ReadResponse, Role, SessionId, SessionKeys, SigningAlgorithm,
    Suite, TRANSFORM_SIZE, TreeId,
};

const SESSION: SessionId = SessionId(1);
const KEY: [u8; 32] = [7; 32];
/// A small reply, a common read, and a large one.
const SIZES: [usize; 3] = [128, 64 << 10, 1 << 20];

fn encode<'a>(command: Command, body: &impl Body<'a>, out: &mut Vec<u8>) {
    out.clear();
    body.encode(&Header::new(command, SESSION, TreeId(1)), out).unwrap();
}

/// A reply to a read, of `size` bytes in all.
fn message(size: usize) -> Vec<u8> {
    let mut message = Vec::new();
    encode(Command::Read, &ReadResponse { data: &vec![0x5A; size] }, &mut message);
    message.truncate(size);
    message
}

fn keys(role: Role, signing: SigningAlgorithm, cipher: Cipher) -> SessionKeys {
    let suite = Suite { dialect: Dialect::Smb311, signing, cipher };
    SessionKeys::derive(role, suite, &KEY, &PreauthHash::default()).unwrap()
}

fn codec(criterion: &mut Criterion) {
    let create = CreateRequest {
        oplock: OplockLevel::LEASE,
        impersonation: ImpersonationLevel::IMPERSONATION,
        access: AccessMask::READ_DATA,
        attributes: FileAttributes::NORMAL,
        share_access: ShareAccess::all(),
        disposition: CreateDisposition::Open,
        options: CreateOptions::empty(),
        path: r"Photos\Summer\IMG_0001.jpg".into(),
        contexts: vec![
            CreateContext { name: CreateContext::MAXIMAL_ACCESS, data: &[] },
            CreateContext { name: CreateContext::LEASE, data: &[0; 52] },
        ],
    };
    let read = ReadRequest {
        length: 4096,
        offset: 0,
        file_id: FileId::NONE,
        minimum_count: 0,
        channel: Channel::NONE,
    };
    let (mut group, mut out) = (criterion.benchmark_group("codec"), Vec::new());
    group.bench_function("encode CREATE", |it| {
        it.iter(|| encode(Command::Create, black_box(&create), &mut out));
    });
    encode(Command::Create, &create, &mut out);
    group.bench_function("decode CREATE", |it| it.iter(|| CreateRequest::decode(black_box(&out)).unwrap()));
    group.bench_function("encode READ", |it| it.iter(|| encode(Command::Read, black_box(&read), &mut out)));
    encode(Command::Read, &read, &mut out);
    group.bench_function("decode READ", |it| it.iter(|| ReadRequest::decode(black_box(&out)).unwrap()));
    group.bench_function("decode header", |it| it.iter(|| Header::decode(black_box(&out)).unwrap()));
}

/// To verify is the same work as to sign.
fn signing(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("sign");
    for size in SIZES {
        let mut message = message(size);
        group.throughput(Throughput::Bytes(size as u64));
        for (name, algorithm) in [
            ("HMAC-SHA256", SigningAlgorithm::HMAC_SHA256),
            ("AES-CMAC", SigningAlgorithm::AES_CMAC),
            ("AES-GMAC", SigningAlgorithm::AES_GMAC),
        ] {
            let signer = keys(Role::Server, algorithm, Cipher::NONE).signer;
            group.bench_function(BenchmarkId::new(name, size), |it| {
                it.iter(|| signer.sign(black_box(&mut message)).unwrap());
            });
        }
        let signer = smb1::Signer::new(&KEY[..16], &[]);
        group.bench_function(BenchmarkId::new("MD5", size), |it| {
            it.iter(|| signer.sign(black_box(&mut message), smb1::Sequence(2)));
        });
    }
}

fn encryption(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("cipher");
    for size in SIZES {
        group.throughput(Throughput::Bytes(size as u64));
        for (name, cipher) in [
            ("AES-128-CCM", Cipher::AES_128_CCM),
            ("AES-128-GCM", Cipher::AES_128_GCM),
            ("AES-256-CCM", Cipher::AES_256_CCM),
            ("AES-256-GCM", Cipher::AES_256_GCM),
        ] {
            let [server, client] = [Role::Server, Role::Client]
                .map(|role| keys(role, SigningAlgorithm::AES_GMAC, cipher).encryption.unwrap());
            let mut frame = [vec![0; TRANSFORM_SIZE], message(size)].concat();
            group.bench_function(BenchmarkId::new(format!("seal {name}"), size), |it| {
                it.iter(|| server.sealer.seal(SESSION, black_box(&mut frame)).unwrap());
            });
            server.sealer.seal(SESSION, &mut frame).unwrap();
            group.bench_function(BenchmarkId::new(format!("open {name}"), size), |it| {
                let open = |frame: &mut Vec<u8>| client.opener.open(frame).unwrap();
                it.iter_batched_ref(|| frame.clone(), open, BatchSize::PerIteration);
            });
        }
    }
}

criterion_group!(benches, codec, signing, encryption);
criterion_main!(benches);
