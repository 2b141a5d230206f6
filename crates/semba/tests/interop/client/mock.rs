//! Scripted servers, for what no real one can be made to do.

use std::io::Write;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use semba_auth::{Acceptor, Mechanisms, ServerNames, Step};
use semba_nt::info::{DirectoryClass, DirectoryEntry, ListWriter};
use semba_nt::{AccessMask, CodePage, CreateAction, FileAttributes, FileTime, NtStatus, WideString};
use semba_testkit::read_frame;
use semba_wire::smb2::{
    Body, Capabilities, CloseResponse, Command, CreateRequest, CreateResponse, EmptyResponse, ErrorResponse,
    FileId, FileSummary, Header, HeaderFlags, NegotiateContexts, NegotiateResponse, OplockLevel,
    OutputResponse, ReadRequest, ReadResponse, Revision, Route, SecurityMode, SessionFlags, SessionId,
    SessionSetupRequest, SessionSetupResponse, SetInfoResponse, ShareCapabilities, ShareFlags, ShareType,
    TreeConnectResponse, TreeId, WriteRequest, WriteResponse,
};
use semba_wire::{frame, smb1};

use super::Desk;

/// What every file of a mock holds.
pub(super) const CONTENT: &[u8] = b"ABCD";
pub(super) const TREE: TreeId = TreeId(7);
pub(super) const CHALLENGE: [u8; 8] = *b"12345678";

/// A listener on loopback that records each message and hands it to a script.
pub(super) struct Mock {
    pub(super) address: SocketAddr,
    seen: Arc<Mutex<Vec<Vec<u8>>>>,
    stopped: Arc<AtomicBool>,
}

impl Mock {
    pub(super) fn start(script: impl FnMut(&[u8], &mut Line) + Send + 'static) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let mock =
            Self { address: listener.local_addr().unwrap(), seen: Arc::default(), stopped: Arc::default() };
        let (seen, stopped, script) =
            (Arc::clone(&mock.seen), Arc::clone(&mock.stopped), Arc::new(Mutex::new(script)));
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !stopped.load(Ordering::SeqCst)) {
                let (seen, script) = (Arc::clone(&seen), Arc::clone(&script));
                thread::spawn(move || {
                    stream.set_nodelay(true).unwrap();
                    let mut line = Line { stream, acceptor: None };
                    while let Ok((_, message)) = read_frame(&mut line.stream) {
                        seen.lock().unwrap().push(message.clone());
                        script.lock().unwrap()(&message, &mut line);
                    }
                });
            }
        });
        mock
    }

    /// An SMB 2.1 server that admits anyone and never signs. A name with a dot is a file, and any other an
    /// empty folder. `script` sees each request first, and says whether it has dealt with it.
    pub(super) fn smb2(mut script: impl FnMut(&mut Exchange<'_>) -> bool + Send + 'static) -> Self {
        Self::start(move |message, line| {
            let mut exchange = Exchange { header: Header::decode(message).unwrap(), message, line };
            if !script(&mut exchange) {
                let usual = exchange.usual();
                exchange.line.send(&usual);
            }
        })
    }

    /// An SMB 2.1 server whose root has these pages of names.
    pub(super) fn listing(pages: Vec<Vec<WideString>>) -> Self {
        let mut next = 0;
        Self::smb2(move |exchange| {
            if exchange.header.command != Command::QueryDirectory {
                return false;
            }
            let page = pages.get(next);
            next = page.map_or(0, |_| next + 1);
            page.is_some_and(|names| exchange.list(names.iter().cloned()))
        })
    }

    pub(super) fn desk(&self, flags: &str) -> Desk {
        Desk::new(self.address, &format!("--signing offered {flags}"))
    }

    pub(super) fn seen(&self) -> Vec<Vec<u8>> {
        self.seen.lock().unwrap().clone()
    }

    /// The SMB2 requests of one command.
    pub(super) fn requests(&self, command: Command) -> Vec<Vec<u8>> {
        let mut seen = self.seen();
        seen.retain(|message| Header::decode(message).is_ok_and(|header| header.command == command));
        seen
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        // Wakes the thread that accepts.
        _ = TcpStream::connect(self.address);
    }
}

/// One connection.
pub(super) struct Line {
    pub(super) stream: TcpStream,
    acceptor: Option<Acceptor>,
}

impl Line {
    /// Says whether the client is still there.
    pub(super) fn send(&mut self, message: &[u8]) -> bool {
        let header = frame::Header { kind: frame::Kind::MESSAGE, length: message.len() }.encode().unwrap();
        self.stream.write_all(&[&header, message].concat()).is_ok()
    }

    pub(super) fn hang_up(&self) -> bool {
        _ = self.stream.shutdown(Shutdown::Both);
        true
    }

    /// Answers an SMB1 request.
    pub(super) fn reply<'a>(&mut self, request: &[u8], status: NtStatus, body: &impl smb1::Layout<'a>) {
        self.send(&smb1_reply(request, status, body));
    }
}

/// Its tree and user ids are zero.
pub(super) fn smb1_reply<'a>(request: &[u8], status: NtStatus, body: &impl smb1::Layout<'a>) -> Vec<u8> {
    let mut header = smb1::Header {
        flags: smb1::Flags::REPLY,
        tid: smb1::Tid(0),
        ..smb1::Header::decode(request).unwrap()
    };
    header.set_status(status);
    let mut message = Vec::new();
    smb1::encode(&header, header.charset(CodePage::default()), body, &mut message).unwrap();
    message
}

/// Negotiates NT LM 0.12 without extended security or the commands of NT, and admits anyone. Says whether
/// the request was part of that.
pub(super) fn smb1_welcome(request: &[u8], line: &mut Line, security_mode: smb1::SecurityMode) -> bool {
    let block = smb1::Block::first(request).unwrap();
    match block.command {
        smb1::Command::NEGOTIATE => {
            let offer: smb1::NegotiateRequest<'_> = block.decode(smb1::Charset::default()).unwrap();
            let response = smb1::NegotiateResponse {
                form: smb1::NegotiateForm::Nt,
                dialect_index: offer.position("NT LM 0.12").unwrap(),
                security_mode,
                max_pending: 2,
                max_buffer_size: 4356,
                challenge: if security_mode.contains(smb1::SecurityMode::CHALLENGE) {
                    &CHALLENGE
                } else {
                    &[]
                },
                ..Default::default()
            };
            line.reply(request, NtStatus::SUCCESS, &response);
        }
        // Both have one word of flags.
        smb1::Command::SESSION_SETUP_ANDX | smb1::Command::TREE_CONNECT_ANDX => {
            line.reply(request, NtStatus::SUCCESS, &0u16);
        }
        _ => return false,
    }
    true
}

/// An answer other than the usual one.
pub(super) type Mishap = fn(&mut Exchange<'_>) -> bool;

/// One SMB2 request. The methods that answer it return true, for a script to pass on.
pub(super) struct Exchange<'a> {
    pub(super) header: Header,
    pub(super) message: &'a [u8],
    pub(super) line: &'a mut Line,
}

impl Exchange<'_> {
    pub(super) fn is(&self, command: Command) -> bool {
        self.header.command == command
    }

    pub(super) fn response_header(&self, status: NtStatus) -> Header {
        let route = Route::Sync { process: 0, tree: TREE };
        Header {
            status,
            flags: HeaderFlags::RESPONSE,
            credits: 16,
            session: SessionId(1),
            route,
            ..self.header
        }
    }

    pub(super) fn encode<'a>(&self, status: NtStatus, body: &impl Body<'a>) -> Vec<u8> {
        let mut message = Vec::new();
        body.encode(&self.response_header(status), &mut message).unwrap();
        message
    }

    pub(super) fn reply<'a>(&mut self, body: &impl Body<'a>) -> bool {
        self.line.send(&self.encode(NtStatus::SUCCESS, body));
        true
    }

    pub(super) fn fail(&mut self, status: NtStatus) -> bool {
        self.line.send(&self.encode(status, &ErrorResponse::default()));
        true
    }

    pub(super) fn list(&mut self, names: impl IntoIterator<Item = WideString>) -> bool {
        let mut output = Vec::new();
        let mut list = ListWriter::new(&mut output, usize::MAX, DirectoryClass::ALIGNMENT);
        for name in names {
            let FileSummary { end_of_file, attributes, .. } = summary(&name);
            let entry = DirectoryEntry { name, end_of_file, attributes, ..DirectoryEntry::default() };
            assert!(list.push(|writer| DirectoryClass::Full.encode(&entry, writer)));
        }
        self.reply(&OutputResponse { output: &output })
    }

    /// The answer of [`Mock::smb2`] when its script has none.
    pub(super) fn usual(&mut self) -> Vec<u8> {
        const DONE: NtStatus = NtStatus::SUCCESS;
        match self.header.command {
            Command::Negotiate => self.encode(DONE, &negotiate_response(&Mechanisms::NTLM.hint())),
            Command::SessionSetup => self.log_in(),
            Command::TreeConnect => self.encode(DONE, &tree_response(ShareCapabilities::empty())),
            Command::Create => {
                let summary = summary(&CreateRequest::decode(self.message).unwrap().path);
                let (oplock, action, file_id) =
                    (OplockLevel::NONE, CreateAction::Opened, FileId { persistent: 1, volatile: 1 });
                self.encode(DONE, &CreateResponse { oplock, action, summary, file_id, contexts: Vec::new() })
            }
            Command::Read if ReadRequest::decode(self.message).unwrap().offset == 0 => {
                self.encode(DONE, &ReadResponse { data: CONTENT })
            }
            Command::Read => self.encode(NtStatus::END_OF_FILE, &ErrorResponse::default()),
            Command::Write => self.encode(
                DONE,
                &WriteResponse {
                    count: WriteRequest::decode(self.message).unwrap().data.len().try_into().unwrap(),
                },
            ),
            Command::QueryDirectory => self.encode(NtStatus::NO_MORE_FILES, &ErrorResponse::default()),
            Command::SetInfo => self.encode(DONE, &SetInfoResponse),
            Command::Close => self.encode(DONE, &CloseResponse::default()),
            Command::Echo => self.encode(DONE, &EmptyResponse),
            _ => self.encode(NtStatus::NOT_SUPPORTED, &ErrorResponse::default()),
        }
    }

    fn log_in(&mut self) -> Vec<u8> {
        let names =
            || ServerNames { computer: "MOCK".into(), domain: "MOCK".into(), code_page: CodePage::default() };
        let acceptor =
            self.line.acceptor.get_or_insert_with(|| Acceptor::new(names(), CHALLENGE, FileTime(1)));
        let (status, token) =
            match acceptor.step(SessionSetupRequest::decode(self.message).unwrap().token).unwrap() {
                Step::Continue(token) => (NtStatus::MORE_PROCESSING_REQUIRED, token),
                Step::Claim(claim) => (NtStatus::SUCCESS, claim.admit_without_proof()),
                Step::Visitor(_) => panic!("the mock takes no tickets"),
            };
        self.line.acceptor.take_if(|_| status == NtStatus::SUCCESS);
        self.encode(status, &SessionSetupResponse { flags: SessionFlags::empty(), token: &token })
    }
}

fn negotiate_response(token: &[u8]) -> NegotiateResponse<'_> {
    NegotiateResponse {
        security_mode: SecurityMode::SIGNING_ENABLED,
        dialect: Revision::SMB_210,
        server_guid: [1; 16],
        capabilities: Capabilities::DFS,
        max_transact_size: 65536,
        max_read_size: 65536,
        max_write_size: 65536,
        system_time: FileTime(1),
        token,
        contexts: NegotiateContexts::default(),
    }
}

pub(super) fn tree_response(capabilities: ShareCapabilities) -> TreeConnectResponse {
    TreeConnectResponse {
        share_type: ShareType::DISK,
        flags: ShareFlags::empty(),
        capabilities,
        maximal_access: AccessMask::FILE_ALL,
    }
}

fn summary(path: &WideString) -> FileSummary {
    if path.contains(&b'.'.into()) {
        FileSummary { end_of_file: CONTENT.len() as u64, ..FileSummary::default() }
    } else {
        FileSummary { attributes: FileAttributes::DIRECTORY, ..FileSummary::default() }
    }
}
