//! The first messages of SMB1 without extended security, with every field under the test's control.

use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpStream};

use semba_auth::{Entropy, Identity, Key, Secrets};
use semba_nt::{CodePage, FileTime, NtStatus, WideString};
use semba_testkit::{SHARE, connect_from, read_frame};
use semba_wire::frame;
use semba_wire::smb1::{
    self, Block, Capabilities, Credentials, Flags2, Header, Layout, NegotiateRequest, NegotiateResponse,
    Request, SecurityMode, Sequence, SessionSetupRequest, Signer, TreeConnectFlags, TreeConnectRequest,
    TreeConnectResponse, service,
};

pub(super) const NT1: &str = "NT LM 0.12";

/// How a password goes into the two fields of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Plaintext,
    UnicodePlaintext,
    Lm,
    NtlmV1,
    LmV2,
    NtlmV2,
}

pub(super) struct Handshake {
    stream: TcpStream,
    /// For the next request.
    pub(super) header: Header,
    pub(super) dialect_index: u16,
    pub(super) mode: SecurityMode,
    pub(super) capabilities: Capabilities,
    pub(super) challenge: [u8; 8],
    /// Once there is one, requests are signed with it and replies must be.
    pub(super) signer: Option<Signer>,
    sequence: Sequence,
    is_nt: bool,
    pub(super) last_reply: Vec<u8>,
}

/// The two password fields, and the key for signing that goes with them.
pub(super) struct Answer {
    pub(super) oem: Vec<u8>,
    unicode: Vec<u8>,
    pub(super) signer: Signer,
}

impl Handshake {
    /// `None` if the server takes none of the dialects.
    pub(super) fn negotiate(source: IpAddr, server: SocketAddr, dialects: &[&str]) -> Option<Self> {
        let mut this = Self {
            stream: connect_from(source, server),
            header: Header { flags2: Flags2::NT_STATUS | Flags2::LONG_NAMES, ..Header::default() },
            dialect_index: 0,
            mode: SecurityMode::empty(),
            capabilities: Capabilities::empty(),
            challenge: [0; 8],
            signer: None,
            sequence: Sequence(0),
            is_nt: dialects.contains(&NT1),
            last_reply: Vec::new(),
        };
        this.call(&NegotiateRequest { dialects: dialects.iter().map(|name| name.as_bytes()).collect() })
            .ok()?;
        let reply = this.last_reply.clone();
        let offer: NegotiateResponse<'_> = decode(&reply);
        (this.dialect_index, this.mode, this.capabilities) =
            (offer.dialect_index, offer.security_mode, offer.capabilities);
        this.challenge = offer.challenge.try_into().unwrap_or_default();
        (offer.dialect_index != NegotiateResponse::NO_DIALECT).then_some(this)
    }

    /// A closed connection counts as `ACCESS_DENIED`.
    pub(super) fn call<'a, R: Request<'a>>(&mut self, request: &R) -> Result<Header, NtStatus> {
        let header = Header { command: R::COMMAND, ..self.header };
        let mut frame = vec![0; frame::HEADER_SIZE];
        smb1::encode(&header, header.charset(CodePage::default()), request, &mut frame).unwrap();
        if let Some(signer) = &self.signer {
            signer.sign(&mut frame[frame::HEADER_SIZE..], self.sequence);
        }
        frame::finish(&mut frame, 0).unwrap();
        let reply = self.stream.write_all(&frame).and_then(|()| read_frame(&mut self.stream));
        self.last_reply = reply.map_err(|_| NtStatus::ACCESS_DENIED)?.1;

        let reply = Header::decode(&self.last_reply).unwrap();
        if let Some(signer) = &self.signer {
            let signed = signer.verify(&self.last_reply, self.sequence.next()).is_ok();
            assert!(signed || reply.nt_status() != NtStatus::SUCCESS, "a reply lacks its MAC");
            self.sequence = self.sequence.next().next();
        }
        if reply.nt_status() == NtStatus::SUCCESS { Ok(reply) } else { Err(reply.nt_status()) }
    }

    pub(super) fn answer(&self, user: &str, domain: &str, password: &str, form: Form) -> Answer {
        let identity = Identity {
            user: user.into(),
            domain: domain.into(),
            secrets: Secrets::from_password(password, CodePage::default()),
            form: if matches!(form, Form::LmV2 | Form::NtlmV2) { "ntlmv2" } else { "lm" }.parse().unwrap(),
        };
        let entropy = Entropy { now: FileTime(0), client_challenge: [7; 8], session_key: Key::new([0; 16]) };
        let fields = identity.password_fields(self.challenge, &entropy);
        let signer = Signer::new(fields.session_key.as_bytes(), &fields.unicode);
        let terminated = format!("{password}\0");
        let (oem, unicode) = match form {
            Form::Plaintext => (terminated.into_bytes(), Vec::new()),
            Form::UnicodePlaintext => (Vec::new(), WideString::from(terminated.as_str()).to_le_bytes()),
            Form::Lm | Form::LmV2 => (fields.oem, Vec::new()),
            Form::NtlmV1 => (fields.unicode.clone(), fields.unicode),
            Form::NtlmV2 => (fields.oem, fields.unicode),
        };
        Answer { oem, unicode, signer }
    }

    /// Later requests act as this user.
    pub(super) fn log_in(&mut self, user: &str, password: &str, form: Form) -> Result<(), NtStatus> {
        self.send_answer(user, "", &self.answer(user, "", password, form))
    }

    /// Asks for signing, and turns it on if the reply has the right MAC.
    pub(super) fn log_in_signed(&mut self, user: &str, password: &str, form: Form) -> Result<bool, NtStatus> {
        self.header.flags2 |= Flags2::SIGNED;
        let answer = self.answer(user, "", password, form);
        self.send_answer(user, "", &answer)?;
        let signed = answer.signer.verify(&self.last_reply, Sequence(1)).is_ok();
        if signed {
            (self.signer, self.sequence) = (Some(answer.signer), Sequence(2));
        }
        Ok(signed)
    }

    pub(super) fn send_answer(&mut self, user: &str, domain: &str, answer: &Answer) -> Result<(), NtStatus> {
        let (user, domain) = (user.into(), domain.into());
        let credentials = if self.is_nt {
            Credentials::Nt { oem_password: &answer.oem, unicode_password: &answer.unicode, user, domain }
        } else {
            Credentials::Lanman { password: &answer.oem, user, domain }
        };
        self.header.uid = smb1::Uid::NONE;
        let request = SessionSetupRequest {
            max_buffer_size: 4356,
            max_pending: 1,
            circuit: 1,
            session_key: 0,
            capabilities: Capabilities::NT_STATUS | Capabilities::NT_SMBS,
            credentials,
            native_os: "".into(),
            native_lan_manager: "".into(),
        };
        self.header.uid = self.call(&request)?.uid;
        Ok(())
    }

    /// Later requests go to this tree. Returns whether the reply says that it may be written to.
    pub(super) fn connect_to(&mut self, share: &str, password: &[u8]) -> Result<bool, NtStatus> {
        let path = format!(r"\\SEMBA\{share}").as_str().into();
        let flags = TreeConnectFlags::EXTENDED_RESPONSE;
        self.header.tid =
            self.call(&TreeConnectRequest { flags, password, path, service: service::ANY.into() })?.tid;
        let access = decode::<TreeConnectResponse>(&self.last_reply).access;
        Ok(access.is_some_and(|access| access.user.contains(semba_nt::AccessMask::WRITE_DATA)))
    }

    pub(super) fn connect(&mut self) -> Result<bool, NtStatus> {
        self.connect_to(SHARE, &[0])
    }
}

pub(super) fn decode<'a, T: Layout<'a>>(message: &'a [u8]) -> T {
    let charset = Header::decode(message).unwrap().charset(CodePage::default());
    Block::first(message).unwrap().decode(charset).unwrap()
}
