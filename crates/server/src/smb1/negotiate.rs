//! `NEGOTIATE`, [MS-CIFS] 3.3.5.42 and [MS-SMB] 3.3.5.2.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use semba_auth::Challenge;
use semba_nt::{CodePage, Dialect, NtStatus};
use semba_wire::smb1::{
    Block, Capabilities, Charset, Command, DialectName, Flags, Flags2, Header, NegotiateForm,
    NegotiateRequest, NegotiateResponse, SecurityMode, Zone, encode,
};

use super::Connection;
use super::extensions::Extensions;
use super::state::State;
use crate::Protection;
use crate::access::{Gate, Smb1Mode, Terms};
use crate::core::{Buffer, Hangup, Link, Turn};

/// That of Windows, so old clients are known to cope with it.
pub(super) const BUFFER_SIZE: u16 = 16644;
const PENDING_REQUESTS: u16 = 50;

/// What was settled for the life of a connection.
#[derive(Clone, Copy, Debug)]
pub(super) struct Agreement {
    pub(super) name: DialectName,
    pub(super) mode: Smb1Mode,
    pub(super) challenge: Option<Challenge>,
    pub(super) code_page: CodePage,
    pub(super) zone: Zone,
    pub(super) extensions: Extensions,
}

impl Agreement {
    pub(super) fn new(name: DialectName, terms: &Terms, asks_for_extended: bool) -> Result<Self, Hangup> {
        let mode = terms.smb1_mode(name.dialect, asks_for_extended);
        let challenge = (mode.challenge && !mode.extended).then(Gate::challenge).transpose();
        let challenge = challenge.map_err(|_| Hangup("there are no random bytes for a challenge"))?;
        let minutes_east = jiff::tz::TimeZone::system().to_offset(jiff::Timestamp::now()).seconds() / 60;
        let zone = Zone(i16::try_from(-minutes_east).unwrap_or_default());
        let extensions = if terms.cifs_extensions { Extensions::Unused } else { Extensions::Unknown };
        Ok(Self { name, mode, challenge, code_page: terms.code_page, zone, extensions })
    }

    /// Whether replies have the fields that came with LAN Manager 2.1.
    pub(super) fn has_lanman_21(&self) -> bool {
        self.name.dialect == Dialect::Nt1 || self.name.text.ends_with("2.1")
    }

    pub(super) fn has_extensions(&self) -> bool {
        self.extensions == Extensions::InUse
    }

    /// Raw frames cannot be signed, and cannot ask for a renewal.
    pub(super) fn allows_raw_mode(&self) -> bool {
        self.name.dialect > Dialect::Core
            && self.mode.signing != Some(Protection::Required)
            && !self.has_extensions()
    }

    /// The words of the reply.
    pub(super) fn words(&self, link: &Link, dialect_index: u16) -> NegotiateResponse<'static> {
        let Self { mode, .. } = self;
        let form = match self.name.dialect {
            Dialect::Core => NegotiateForm::Core,
            Dialect::Nt1 => NegotiateForm::Nt,
            _ => NegotiateForm::Lanman,
        };
        let mut security_mode = SecurityMode::empty();
        security_mode.set(SecurityMode::USER_LEVEL, mode.user_level);
        security_mode.set(SecurityMode::CHALLENGE, mode.challenge);
        security_mode.set(SecurityMode::SIGNING_ENABLED, mode.signing.is_some());
        security_mode.set(SecurityMode::SIGNING_REQUIRED, mode.signing == Some(Protection::Required));
        let mut capabilities =
            if form == NegotiateForm::Nt { Capabilities::all() } else { Capabilities::empty() };
        capabilities.set(Capabilities::DFS, form == NegotiateForm::Nt && link.gate().has_namespace());
        capabilities.set(Capabilities::EXTENDED_SECURITY | Capabilities::DYNAMIC_REAUTH, mode.extended);
        capabilities.set(Capabilities::RAW_MODE, self.allows_raw_mode());
        NegotiateResponse {
            form,
            dialect_index,
            security_mode,
            max_pending: PENDING_REQUESTS,
            max_circuits: 1,
            max_buffer_size: BUFFER_SIZE.into(),
            max_raw_size: 0x1_0000,
            capabilities,
            time: SystemTime::now().into(),
            zone: self.zone,
            ..NegotiateResponse::default()
        }
    }

    fn reply(
        &self,
        link: &Link,
        dialect_index: u16,
        mut header: Header,
        turn: &mut Turn,
    ) -> Result<(), Hangup> {
        let (names, hint) = (link.gate().names(), link.gate().hint());
        let response = NegotiateResponse {
            challenge: self.challenge.as_ref().map_or(&[], |challenge| challenge),
            domain: if self.has_lanman_21() { names.workgroup.as_str() } else { "" }.into(),
            server: names.server.as_str().into(),
            guid: link.shared.guid,
            token: &hint,
            ..self.words(link, dialect_index)
        };
        header.flags.set(Flags::LOCK_AND_READ, response.form != NegotiateForm::Core);
        header.flags2.set(Flags2::UNICODE, response.form == NegotiateForm::Nt);
        header.flags2.set(Flags2::EXTENDED_SECURITY, self.mode.extended);
        send(header, self.code_page, &response, turn)
    }
}

fn send(
    header: Header,
    code_page: CodePage,
    response: &NegotiateResponse<'_>,
    turn: &mut Turn,
) -> Result<(), Hangup> {
    let flags2 =
        if response.form == NegotiateForm::Nt { header.flags2 - Flags2::SIGNED } else { Flags2::empty() };
    let header = Header { status: NtStatus::SUCCESS, flags: header.flags | Flags::REPLY, flags2, ..header };
    let mut frame = Buffer::for_frame();
    encode(&header, header.charset(code_page), response, &mut frame)
        .map_err(|_| Hangup("the server's names are too long"))?;
    turn.send(frame, None);
    Ok(())
}

/// Answers a message on a connection with no dialect. After a refusal the client may try again.
pub(super) fn negotiate(
    connection: &Arc<Connection>,
    message: &[u8],
    turn: &mut Turn,
) -> Result<Option<State>, Hangup> {
    let block = Block::first(message).ok().filter(|block| block.command == Command::NEGOTIATE);
    let request = block.and_then(|block| block.decode::<NegotiateRequest<'_>>(Charset::default()).ok());
    let (header, request) =
        Header::decode(message).ok().zip(request).ok_or(Hangup("it did not negotiate first"))?;
    let (link, address) = (&connection.link, connection.link.address.ip());
    let known = DialectName::ALL.iter().filter(|name| request.position(name.text).is_some());
    let offered: Vec<_> = known.map(|name| name.dialect).collect();
    let Some((index, name)) =
        link.gate().choose_dialect(address, &offered, Instant::now()).and(request.best())
    else {
        let refusal = NegotiateResponse {
            dialect_index: NegotiateResponse::NO_DIALECT,
            ..NegotiateResponse::default()
        };
        return send(header, CodePage::default(), &refusal, turn).map(|()| None);
    };
    let asks_for_extended = header.flags2.contains(Flags2::EXTENDED_SECURITY);
    let mut agreement = Agreement::new(name, &link.gate().terms(address), asks_for_extended)?;
    agreement.challenge =
        agreement.challenge.map(|own| link.relay.as_ref().map_or(own, |relay| relay.challenge));
    agreement.reply(link, index, header, turn).map(|()| Some(State::new(connection, agreement)))
}
