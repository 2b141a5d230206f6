//! A client that sends exactly what a test says, one message at a time.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use semba_auth::{Entropy, Identity, PasswordFields, PasswordForm, Secrets};
use semba_nt::{CodePage, FileTime, NtStatus};
use semba_testkit::{PASSWORD, SHARE, USER, connect_from, read_frame};
use semba_wire::frame;
use semba_wire::smb1::*;

pub(crate) struct Raw {
    pub(crate) stream: TcpStream,
    /// Of the next request. It takes over the ids of a login and of a tree connect.
    pub(crate) header: Header,
    pub(crate) code_page: CodePage,
    challenge: [u8; 8],
}

pub(crate) struct Reply {
    pub(crate) message: Vec<u8>,
    code_page: CodePage,
}

impl Reply {
    pub(crate) fn header(&self) -> Header {
        Header::decode(&self.message).unwrap()
    }

    /// As on the wire.
    pub(crate) fn status(&self) -> NtStatus {
        self.header().status
    }

    #[track_caller]
    pub(crate) fn body<'a, T: Layout<'a>>(&'a self) -> T {
        assert_eq!(self.status(), NtStatus::SUCCESS, "{:?}", self.header().command);
        Block::first(&self.message).unwrap().decode(self.header().charset(self.code_page)).unwrap()
    }

    #[track_caller]
    pub(crate) fn success(&self) {
        self.body::<Empty>();
    }
}

/// The test user's answer to a challenge: an LM and an NTLMv1 response.
pub(crate) fn responses(challenge: [u8; 8]) -> PasswordFields {
    let secrets = Secrets::from_password(PASSWORD, CodePage::default());
    let entropy = Entropy { now: FileTime::UNSET, client_challenge: [0; 8], session_key: secrets.nt.clone() };
    Identity { user: USER.into(), domain: "".into(), secrets, form: PasswordForm::Lm }
        .password_fields(challenge, &entropy)
}

impl Raw {
    /// It asks for neither Unicode nor NT status.
    pub(crate) fn connect(server: SocketAddr) -> Self {
        Self::over(connect_from(Ipv4Addr::LOCALHOST.into(), server))
    }

    pub(crate) fn over(stream: TcpStream) -> Self {
        Self { stream, header: Header::default(), code_page: CodePage::default(), challenge: [0; 8] }
    }

    /// On the test share in NT LM 0.12, with Unicode and NT status.
    pub(crate) fn nt1(server: SocketAddr) -> Self {
        let mut this = Self::connect(server);
        this.header.flags2 = Flags2::LONG_NAMES | Flags2::UNICODE | Flags2::NT_STATUS;
        this.negotiate(&["NT LM 0.12"]).success();
        this.log_in(u16::MAX, Capabilities::all() - Capabilities::EXTENDED_SECURITY).success();
        this.connect_tree(SHARE).success();
        this
    }

    /// On a share in the Core protocol.
    pub(crate) fn core(server: SocketAddr, share: &str) -> Self {
        let mut this = Self::connect(server);
        this.negotiate(&["PC NETWORK PROGRAM 1.0"]).success();
        this.connect_core_tree(share, b"").success();
        this
    }

    pub(crate) fn charset(&self) -> Charset {
        self.header.charset(self.code_page)
    }

    pub(crate) fn negotiate(&mut self, dialects: &[&str]) -> Reply {
        let reply =
            self.call(&NegotiateRequest { dialects: dialects.iter().map(|it| it.as_bytes()).collect() });
        self.challenge = reply.body::<NegotiateResponse>().challenge.try_into().unwrap_or_default();
        reply
    }

    pub(crate) fn responses(&self) -> PasswordFields {
        responses(self.challenge)
    }

    pub(crate) fn log_in(&mut self, max_buffer_size: u16, capabilities: Capabilities) -> Reply {
        let PasswordFields { oem, unicode, .. } = &self.responses();
        let credentials = Credentials::Nt {
            oem_password: oem,
            unicode_password: unicode,
            user: USER.into(),
            domain: "".into(),
        };
        let reply =
            self.call(&SessionSetupRequest { max_buffer_size, capabilities, ..session_setup(credentials) });
        self.header.uid = reply.header().uid;
        reply
    }

    pub(crate) fn connect_tree(&mut self, share: &str) -> Reply {
        let reply = self.call(&tree_connect(share));
        self.header.tid = reply.header().tid;
        reply
    }

    pub(crate) fn connect_core_tree(&mut self, share: &str, password: &[u8]) -> Reply {
        let path = format!(r"\\SERVER\{share}");
        let reply = self.call(&CoreTreeConnectRequest { path: path.as_bytes(), password, service: b"?????" });
        self.header.tid = reply.header().tid;
        reply
    }

    pub(crate) fn try_open(&mut self, path: &str, mode: AccessMode, function: OpenFunction) -> Reply {
        self.call(&open(path, mode, function))
    }

    /// Opens or creates a file to read and write, and denies nothing.
    pub(crate) fn open(&mut self, path: &str) -> Fid {
        let mode = AccessMode::READ_WRITE.with(AccessMode::DENY_NONE);
        self.try_open(path, mode, OpenFunction::OPEN | OpenFunction::CREATE)
            .body::<OpenAndXResponse>()
            .file
            .fid
    }

    pub(crate) fn call<'a, R: Request<'a>>(&mut self, request: &R) -> Reply {
        self.call_as(R::COMMAND, request)
    }

    pub(crate) fn call_as<'a>(&mut self, command: Command, body: &impl Layout<'a>) -> Reply {
        self.send(command, body);
        self.receive()
    }

    pub(crate) fn message<'a>(&self, command: Command, body: &impl Layout<'a>) -> Vec<u8> {
        let mut message = Vec::new();
        encode(&Header { command, ..self.header }, self.charset(), body, &mut message).unwrap();
        message
    }

    pub(crate) fn send<'a>(&mut self, command: Command, body: &impl Layout<'a>) {
        self.send_frame(&self.message(command, body));
    }

    pub(crate) fn send_frame(&mut self, content: &[u8]) {
        let mut frame = [&[0; frame::HEADER_SIZE], content].concat();
        frame::finish(&mut frame, 0).unwrap();
        self.stream.write_all(&frame).unwrap();
    }

    pub(crate) fn receive(&mut self) -> Reply {
        Reply { message: read_frame(&mut self.stream).unwrap().1, code_page: self.code_page }
    }

    pub(crate) fn exchange(&mut self, message: &[u8]) -> Reply {
        self.send_frame(message);
        self.receive()
    }

    /// Sends no message larger than `max_size`, and asserts the same of the server.
    pub(crate) fn transact(
        &mut self,
        transaction: &Transaction,
        max_size: usize,
    ) -> Result<Payload, NtStatus> {
        let messages = transaction.messages(&self.header, self.charset(), max_size, 0).unwrap();
        if let [primary, _, ..] = &messages[..] {
            self.exchange(primary).success();
        }
        for message in &messages[usize::from(messages.len() > 1)..] {
            self.send_frame(message);
        }
        let mut assembly = Assembly::new(usize::MAX);
        loop {
            let reply = self.receive();
            assert!(reply.message.len() <= max_size);
            if reply.status() != NtStatus::SUCCESS {
                return Err(reply.status());
            }
            if let Some(payload) = assembly.add(&reply.body::<ResponsePart>().fragment).unwrap() {
                return Ok(payload);
            }
        }
    }

    pub(crate) fn trans2<'a>(
        &mut self,
        function: Trans2Function,
        parameters: &impl Layout<'a>,
        max_data: u16,
    ) -> Result<Payload, NtStatus> {
        let transaction =
            Transaction::trans2(function, parameters, Vec::new(), max_data, self.charset()).unwrap();
        self.transact(&transaction, 0xFFFF)
    }
}

pub(crate) fn session_setup(credentials: Credentials<'_>) -> SessionSetupRequest<'_> {
    SessionSetupRequest {
        max_buffer_size: 4356,
        max_pending: 2,
        circuit: 0,
        session_key: 0,
        capabilities: Capabilities::empty(),
        credentials,
        native_os: "".into(),
        native_lan_manager: "".into(),
    }
}

pub(crate) fn tree_connect(share: &str) -> TreeConnectRequest<'static> {
    let path = format!(r"\\SERVER\{share}").as_str().into();
    TreeConnectRequest {
        flags: TreeConnectFlags::empty(),
        password: &[0],
        path,
        service: service::ANY.into(),
    }
}

pub(crate) fn open(path: &str, mode: AccessMode, function: OpenFunction) -> OpenAndXRequest {
    OpenAndXRequest {
        flags: OpenFlags::WANT_ATTRIBUTES,
        mode,
        search: DosAttributes::empty(),
        attributes: DosAttributes::empty(),
        time: UnixTime::UNSET,
        function,
        allocation_size: 0,
        path: path.into(),
    }
}

pub(crate) fn find_first(pattern: &str, level: FindLevel, max_count: u16) -> FindFirstRequest {
    FindFirstRequest {
        search: DosAttributes::EVERYTHING,
        max_count,
        flags: FindFlags::CLOSE_AT_END,
        level,
        pattern: pattern.into(),
    }
}
