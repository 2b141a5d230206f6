//! A client of the draft, or of standard extended security, that sends exactly what a test says.

use std::io::Read;
use std::net::SocketAddr;

use semba_auth::{Completion, Entropy, Identity, Initiator, PasswordForm, Secrets, Wrapping};
use semba_nt::{CodePage, FileTime, NtStatus};
use semba_testkit::{PASSWORD, SHARE, USER};
use semba_wire::smb1::extensions::*;
use semba_wire::smb1::*;

use crate::smb1::raw::{self, Raw, Reply};

/// A message that is being built.
pub(super) struct Message {
    header: Header,
    chain: Option<Chain>,
    pub(super) bytes: Vec<u8>,
}

impl Message {
    pub(super) fn with<'a, R: Request<'a>>(mut self, request: &R) -> Self {
        let header = Header { command: R::COMMAND, ..self.header };
        let chain = self.chain.get_or_insert_with(|| Chain::begin(&header, &mut self.bytes));
        chain.push(R::COMMAND, header.charset(CodePage::default()), request, &mut self.bytes).unwrap();
        self
    }
}

pub(super) fn session_request(referrer: Option<&str>) -> SessionRequest<'static> {
    SessionRequest {
        client: "nbt://callingname#00:139".parse().unwrap(),
        version: "a test",
        server: "nbt://calledname#20:139".parse().unwrap(),
        referrer: referrer.map(|name| name.parse().unwrap()),
    }
}

pub(super) fn offer(dialects: &[&'static str]) -> NegotiateXRequest<'static> {
    NegotiateXRequest(NegotiateRequest { dialects: dialects.iter().map(|name| name.as_bytes()).collect() })
}

pub(super) fn introduction() -> SessionSetup2Request {
    SessionSetup2Request {
        max_buffer_size: 4356,
        max_pending: 50,
        circuit: 1,
        session_key: 0,
        capabilities: Capabilities::all(),
        native_os: "".into(),
        native_lan_manager: "".into(),
    }
}

pub(super) fn initiator(user: &str, password: &str) -> Initiator {
    let secrets = Secrets::from_password(password, CodePage::default());
    // Each login has a key of its own.
    let session_key = Secrets::from_password(&fastrand::u64(..).to_string(), CodePage::default()).nt.clone();
    Initiator {
        identity: Some(Identity {
            user: user.into(),
            domain: "".into(),
            secrets,
            form: PasswordForm::NtlmV2,
        }),
        wrapping: Wrapping::Spnego,
        service: "cifs/test".into(),
        code_page: CodePage::default(),
        entropy: Entropy { now: FileTime::UNSET, client_challenge: [1; 8], session_key },
    }
}

pub(super) fn lock(fid: Fid, timeout: u32) -> LockingRequest {
    let locks = vec![LockRange { pid: 0, offset: 0, length: 1 }];
    LockingRequest { fid, timeout, locks, ..LockingRequest::default() }
}

fn blocks(reply: &Reply) -> impl Iterator<Item = Block<'_>> {
    Block::first(&reply.message).unwrap().chain().map(Result::unwrap)
}

pub(super) fn commands(reply: &Reply) -> Vec<Command> {
    blocks(reply).map(|block| block.command).collect()
}

#[track_caller]
pub(super) fn block<'a, T: Layout<'a>>(reply: &'a Reply, command: Command) -> T {
    let charset = reply.header().charset(CodePage::default());
    blocks(reply).find(|block| block.command == command).unwrap().decode(charset).unwrap()
}

fn token(reply: &Reply) -> &[u8] {
    match reply.header().command {
        Command::SESSION_SETUP_ANDX => {
            block::<SessionSetupResponse>(reply, Command::SESSION_SETUP_ANDX).token.unwrap()
        }
        _ => block::<SecuritySetupResponse>(reply, Command::SECURITY_SETUP_ANDX).token,
    }
}

/// The answer to the challenge in a reply.
#[track_caller]
pub(super) fn answer(initiator: Initiator, reply: &Reply) -> (Vec<u8>, Completion) {
    assert_eq!(reply.status(), NtStatus::MORE_PROCESSING_REQUIRED);
    initiator.answer(token(reply)).unwrap()
}

pub(super) struct Peer {
    pub(super) raw: Raw,
    pub(super) signer: Option<Signer>,
    sequence: Sequence,
    /// What it declares in standard logins. `None` if it speaks the draft.
    standard: Option<Capabilities>,
}

impl Peer {
    pub(super) fn connect(server: SocketAddr) -> Self {
        let mut raw = Raw::connect(server);
        raw.header.flags2 = Flags2::LONG_NAMES
            | Flags2::UNICODE
            | Flags2::NT_STATUS
            | Flags2::EXTENDED_SECURITY
            | Flags2::SIGNED;
        Self { raw, signer: None, sequence: Sequence(0), standard: None }
    }

    /// On the share by the draft, and signing.
    pub(super) fn on_share(server: SocketAddr) -> Self {
        let mut this = Self::connect(server);
        let initiator = initiator(USER, PASSWORD);
        let (token, completion) = answer(initiator, &this.greet(None));
        let last = this.message().with(&introduction()).with(&SecuritySetupRequest { token: &token });
        this.conclude(last.with(&raw::tree_connect(SHARE)), completion).success();
        this
    }

    /// On the share in the standard way, and signing.
    pub(super) fn standard(server: SocketAddr, capabilities: Capabilities) -> Self {
        let mut this = Self::connect(server).logged_in(capabilities);
        this.call(&raw::tree_connect(SHARE)).success();
        this
    }

    /// In the standard way.
    pub(super) fn logged_in(mut self, capabilities: Capabilities) -> Self {
        self.standard = Some(capabilities);
        self.call(&offer(&[DIALECT]).0).success();
        assert_eq!(self.log_in(USER, PASSWORD), NtStatus::SUCCESS);
        self
    }

    pub(super) fn message(&self) -> Message {
        Message { header: self.raw.header, chain: None, bytes: Vec::new() }
    }

    /// The first message of Appendix A.
    pub(super) fn greeting(&self, referrer: Option<&str>) -> Message {
        let token = initiator(USER, PASSWORD).first_token().unwrap();
        let message = self.message().with(&session_request(referrer)).with(&offer(&["LANMAN1.0", DIALECT]));
        message.with(&SecuritySetupRequest { token: &token })
    }

    pub(super) fn greet(&mut self, referrer: Option<&str>) -> Reply {
        self.exchange(self.greeting(referrer))
    }

    /// Gives the number of its reply.
    pub(super) fn send(&mut self, Message { mut bytes, .. }: Message) -> Sequence {
        if let Some(signer) = &self.signer {
            signer.sign(&mut bytes, self.sequence);
        }
        self.raw.send_frame(&bytes);
        let reply = self.sequence.next();
        self.sequence = if bytes[4] == Command::NT_CANCEL.0 { reply } else { reply.next() };
        reply
    }

    #[track_caller]
    pub(super) fn receive(&mut self, sequence: Sequence) -> Reply {
        let reply = self.raw.receive();
        self.take(reply, sequence)
    }

    /// Checks the signature, and takes over the ids.
    #[track_caller]
    fn take(&mut self, reply: Reply, sequence: Sequence) -> Reply {
        assert!(self.signer.as_ref().is_none_or(|signer| signer.verify(&reply.message, sequence).is_ok()));
        (self.raw.header.uid, self.raw.header.tid) = (reply.header().uid, reply.header().tid);
        reply
    }

    #[track_caller]
    pub(super) fn exchange(&mut self, message: Message) -> Reply {
        let sequence = self.send(message);
        self.receive(sequence)
    }

    #[track_caller]
    pub(super) fn call<'a>(&mut self, request: &impl Request<'a>) -> Reply {
        self.exchange(self.message().with(request))
    }

    pub(super) fn leg(&self, token: &[u8]) -> Message {
        match self.standard {
            Some(capabilities) => self
                .message()
                .with(&SessionSetupRequest { capabilities, ..raw::session_setup(Credentials::Token(token)) }),
            None => self.message().with(&SecuritySetupRequest { token }),
        }
    }

    /// The first leg of a login, or of a renewal. Gives the token of the last.
    #[track_caller]
    pub(super) fn begin_login(&mut self, user: &str, password: &str) -> (Vec<u8>, Completion) {
        let initiator = initiator(user, password);
        let challenge = self.exchange(self.leg(&initiator.first_token().unwrap()));
        answer(initiator, &challenge)
    }

    /// Sends the last leg. By the draft a success must be signed with the new key, and else with the first.
    #[track_caller]
    pub(super) fn conclude(&mut self, last: Message, completion: Completion) -> Reply {
        let mut sequence = self.send(last);
        let reply = self.raw.receive();
        if reply.status() == NtStatus::SUCCESS && (self.signer.is_none() || self.standard.is_none()) {
            let key = completion.finish(token(&reply)).unwrap().unwrap();
            if self.signer.replace(Signer::new(key.as_bytes(), &[])).is_none() {
                (sequence, self.sequence) = (Sequence(1), Sequence(2));
            }
        }
        self.take(reply, sequence)
    }

    #[track_caller]
    pub(super) fn log_in(&mut self, user: &str, password: &str) -> NtStatus {
        let (token, completion) = self.begin_login(user, password);
        self.conclude(self.leg(&token), completion).status()
    }

    #[track_caller]
    pub(super) fn open(&mut self, path: &str) -> Fid {
        let mode = AccessMode::READ_WRITE.with(AccessMode::DENY_NONE);
        self.call(&raw::open(path, mode, OpenFunction::OPEN | OpenFunction::CREATE))
            .body::<OpenAndXResponse>()
            .file
            .fid
    }

    #[track_caller]
    pub(super) fn read(&mut self, fid: Fid) -> NtStatus {
        self.call(&ReadAndXRequest { fid, offset: 0, length: 1 }).status()
    }

    /// Waits for the server's next move, which must be to hang up.
    #[track_caller]
    pub(super) fn assert_dropped(mut self) {
        assert_eq!(self.raw.stream.read(&mut [0]).unwrap(), 0);
    }
}
