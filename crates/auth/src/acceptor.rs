//! The server's side of an exchange of tokens, in SPNEGO or in bare NTLMSSP.

use jiff::Timestamp;
use semba_nt::{CodePage, FileTime, WideString};

use crate::claim::{Exchange, Negotiation};
use crate::kerberos::{Context, Service, Visitor};
use crate::ntlmssp::Flags;
use crate::ntlmssp::attributes::{self, Attributes};
use crate::ntlmssp::message::{AuthenticateMessage, ChallengeMessage, Charset, MAGIC, NegotiateMessage};
use crate::spnego::{self, Mechanism, Offer, Reply, State};
use crate::{Challenge, Claim, TokenError};

/// What a server calls itself.
#[derive(Clone, Debug)]
pub struct ServerNames {
    /// The NetBIOS name.
    pub computer: WideString,
    /// The workgroup, or the domain that the server has joined.
    pub domain: WideString,
    /// The character set of clients that do not speak Unicode.
    pub code_page: CodePage,
}

/// The ways to log in that a server offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mechanisms {
    pub kerberos: bool,
    pub ntlm: bool,
}

impl Mechanisms {
    pub const NTLM: Self = Self { kerberos: false, ntlm: true };

    /// The security blob of a NEGOTIATE reply.
    pub fn hint(self) -> Vec<u8> {
        spnego::hint(&self.list())
    }

    fn list(self) -> Vec<Mechanism> {
        let kerberos = Mechanism::KERBEROS.into_iter().filter(|_| self.kerberos);
        kerberos.chain(self.ntlm.then_some(Mechanism::Ntlm)).collect()
    }
}

/// What follows from a client's token.
#[derive(Debug)]
pub enum Step {
    /// Send this token with `STATUS_MORE_PROCESSING_REQUIRED`.
    Continue(Vec<u8>),
    /// The client has said who it is. Nothing is verified yet.
    Claim(Box<Claim>),
    /// The client has shown a valid ticket.
    Visitor(Box<Visitor>),
}

/// One login. After a claim or an error it takes no more tokens, so a challenge is answered only once.
#[derive(Debug)]
pub struct Acceptor {
    names: ServerNames,
    challenge: Challenge,
    now: FileTime,
    kerberos: Option<Service>,
    prefers_kerberos: bool,
    /// `None` in bare NTLMSSP.
    negotiation: Option<Negotiation>,
    awaited: Awaited,
}

#[derive(Debug)]
enum Awaited {
    FirstToken,
    Negotiate,
    Authenticate {
        offered: Flags,
        earlier_messages: Vec<u8>,
    },
    Ticket,
    /// The client's mechListMIC.
    Mic(Box<(Visitor, Context)>),
    Nothing,
}

impl Acceptor {
    pub fn new(names: ServerNames, challenge: Challenge, now: FileTime) -> Self {
        let awaited = Awaited::FirstToken;
        Self { names, challenge, now, kerberos: None, prefers_kerberos: false, negotiation: None, awaited }
    }

    /// Takes tickets too. If NTLM is not among the `offered`, it is chosen only for a client that has
    /// nothing else, so that the server can name the user whom it then refuses.
    #[must_use]
    pub fn with_kerberos(self, service: Service, offered: Mechanisms) -> Self {
        Self { kerberos: Some(service), prefers_kerberos: !offered.ntlm, ..self }
    }

    pub fn step(&mut self, token: &[u8]) -> Result<Step, TokenError> {
        match std::mem::replace(&mut self.awaited, Awaited::Nothing) {
            Awaited::FirstToken if token.starts_with(&MAGIC) => self.challenge(token).map(Step::Continue),
            Awaited::FirstToken => self.choose(Offer::decode(token)?),
            Awaited::Ticket => {
                let (ticket, mic) = self.open(token)?;
                self.take_ticket(&ticket, mic.as_deref(), None)
            }
            Awaited::Mic(accepted) => {
                let (visitor, mut context) = *accepted;
                self.check_mic(&mut context, &Reply::decode(token)?.mic.unwrap_or_default())?;
                let token = Reply { state: Some(State::COMPLETED), ..Reply::default() }.encode();
                Ok(Step::Visitor(Box::new(Visitor { token, ..visitor })))
            }
            Awaited::Negotiate => {
                let token = Some(self.challenge(&self.open(token)?.0)?);
                Ok(Step::Continue(
                    Reply { state: Some(State::INCOMPLETE), token, ..Reply::default() }.encode(),
                ))
            }
            Awaited::Authenticate { offered, earlier_messages } => {
                self.claim(token, offered, earlier_messages).map(|claim| Step::Claim(Box::new(claim)))
            }
            Awaited::Nothing => Err(TokenError::OutOfTurn),
        }
    }

    /// RFC 4178 3.2. The token in an offer is for the first mechanism, and of no use with another.
    fn choose(&mut self, offer: Offer) -> Result<Step, TokenError> {
        let usable = Mechanisms { kerberos: self.kerberos.is_some(), ntlm: true }.list();
        let choices = offer.choices.iter().flatten().copied().filter(|choice| usable.contains(choice));
        let choice = choices.min_by_key(|choice| self.prefers_kerberos && *choice == Mechanism::Ntlm);
        let choice = choice.ok_or(TokenError::NoCommonMechanism)?;
        let preferred = offer.choices.first() == Some(&Some(choice));
        self.negotiation = Some(Negotiation { mechanisms: offer.mechanisms, mic_requested: !preferred });
        let token = match (choice, offer.token.filter(|_| preferred)) {
            (Mechanism::Ntlm, Some(token)) => Some(self.challenge(&token)?),
            (_, Some(ticket)) => return self.take_ticket(&ticket, None, Some(choice)),
            (_, None) => {
                self.awaited = if choice == Mechanism::Ntlm { Awaited::Negotiate } else { Awaited::Ticket };
                None
            }
        };
        let state = if preferred { State::INCOMPLETE } else { State::MIC_REQUESTED };
        Ok(Step::Continue(Reply { state: Some(state), choice: Some(choice), token, mic: None }.encode()))
    }

    /// RFC 4178 5: unless Kerberos was the client's first choice, both sides sign its list.
    fn take_ticket(
        &mut self,
        ticket: &[u8],
        client_mic: Option<&[u8]>,
        choice: Option<Mechanism>,
    ) -> Result<Step, TokenError> {
        let (service, negotiation) =
            self.kerberos.as_ref().zip(self.negotiation.as_ref()).ok_or(TokenError::OutOfTurn)?;
        let now = Timestamp::from_second(self.now.to_unix().0).unwrap_or_default();
        let (mut visitor, mut context) = service.accept(ticket, now)?;
        client_mic.map(|mic| self.check_mic(&mut context, mic)).transpose()?;
        let signs = negotiation.mic_requested || client_mic.is_some();
        let mic = signs.then(|| context.sign(&negotiation.mechanisms)).transpose();
        let is_done = !signs || client_mic.is_some();
        let reply = Reply {
            state: Some(if is_done { State::COMPLETED } else { State::INCOMPLETE }),
            choice,
            token: Some(std::mem::take(&mut visitor.token)).filter(|token| !token.is_empty()),
            mic: mic.map_err(|_| TokenError::Tampered)?,
        };
        if is_done {
            return Ok(Step::Visitor(Box::new(Visitor { token: reply.encode(), ..visitor })));
        }
        self.awaited = Awaited::Mic(Box::new((visitor, context)));
        Ok(Step::Continue(reply.encode()))
    }

    fn check_mic(&self, context: &mut Context, mic: &[u8]) -> Result<(), TokenError> {
        let is_intact = self.negotiation.as_ref().is_some_and(|it| context.verify(&it.mechanisms, mic));
        is_intact.then_some(()).ok_or(TokenError::Tampered)
    }

    /// The mechanism's message in a later token, and the mechListMIC beside it.
    fn open(&self, token: &[u8]) -> Result<(Vec<u8>, Option<Vec<u8>>), TokenError> {
        if self.negotiation.is_none() {
            return Ok((token.to_vec(), None));
        }
        let reply = Reply::decode(token)?;
        Ok((reply.token.ok_or(TokenError::OutOfTurn)?, reply.mic))
    }

    /// [MS-NLMP] 3.2.5.1.1.
    fn challenge(&mut self, negotiate: &[u8]) -> Result<Vec<u8>, TokenError> {
        let mut flags = NegotiateMessage::decode(negotiate)?.flags & (Flags::OPTIONS | Flags::SEAL);
        flags |= Flags::NTLM | Flags::REQUEST_TARGET | Flags::TARGET_IS_SERVER | Flags::TARGET_INFO;
        flags.set(Flags::OEM, !flags.contains(Flags::UNICODE));

        let ServerNames { computer, domain, code_page } = &self.names;
        let mut list = Attributes::default();
        list.set(attributes::DOMAIN_NAME, domain.to_le_bytes());
        list.set(attributes::COMPUTER_NAME, computer.to_le_bytes());
        list.set(attributes::DNS_DOMAIN_NAME, []);
        list.set(attributes::DNS_COMPUTER_NAME, computer.to_le_bytes());
        list.set(attributes::TIMESTAMP, self.now.0.to_le_bytes());
        let message = ChallengeMessage {
            target_name: &Charset::new(flags, *code_page).encode(computer),
            flags,
            challenge: self.challenge,
            attributes: &list.encode()?,
        }
        .encode()?;
        self.awaited =
            Awaited::Authenticate { offered: flags, earlier_messages: [negotiate, &message].concat() };
        Ok(message)
    }

    /// [MS-NLMP] 3.2.5.1.2.
    fn claim(
        &mut self,
        token: &[u8],
        offered: Flags,
        earlier_messages: Vec<u8>,
    ) -> Result<Claim, TokenError> {
        let (authenticate, mechanisms_mic) = self.open(token)?;
        let message = AuthenticateMessage::decode(&authenticate, offered)?;
        let charset = Charset::new(offered, self.names.code_page);
        let (user, domain) = (charset.decode(message.user)?, charset.decode(message.domain)?);
        let claim = Claim::from_password_fields(
            user,
            domain,
            self.challenge,
            message.lm_response,
            message.nt_response,
        );
        Ok(claim.within(Exchange {
            flags: message.flags,
            encrypted_key: message.encrypted_key.try_into().ok(),
            earlier_messages,
            authenticate,
            negotiation: self.negotiation.take(),
            mechanisms_mic,
        }))
    }
}
