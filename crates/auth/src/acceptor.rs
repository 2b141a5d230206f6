//! The server's side of an exchange of tokens, in SPNEGO or in bare NTLMSSP.

use semba_nt::{CodePage, FileTime, WideString};

use crate::claim::{Exchange, Negotiation};
use crate::ntlmssp::Flags;
use crate::ntlmssp::attributes::{self, Attributes};
use crate::ntlmssp::message::{AuthenticateMessage, ChallengeMessage, Charset, MAGIC, NegotiateMessage};
use crate::spnego::{self, Offer, Reply, State};
use crate::{Challenge, Claim, TokenError};

/// What a server calls itself.
#[derive(Clone, Debug)]
pub struct ServerNames {
    /// The NetBIOS name.
    pub computer: WideString,
    /// The workgroup.
    pub domain: WideString,
    /// The character set of clients that do not speak Unicode.
    pub code_page: CodePage,
}

/// What follows from a client's token.
#[derive(Debug)]
pub enum Step {
    /// Send this token with `STATUS_MORE_PROCESSING_REQUIRED`.
    Continue(Vec<u8>),
    /// The client has said who it is. Nothing is verified yet.
    Claim(Box<Claim>),
}

/// One login. After a claim or an error it takes no more tokens, so a challenge is answered only once.
#[derive(Debug)]
pub struct Acceptor {
    names: ServerNames,
    challenge: Challenge,
    now: FileTime,
    /// `None` in bare NTLMSSP.
    negotiation: Option<Negotiation>,
    awaited: Awaited,
}

#[derive(Debug)]
enum Awaited {
    FirstToken,
    Negotiate,
    Authenticate { offered: Flags, earlier_messages: Vec<u8> },
    Nothing,
}

impl Acceptor {
    pub fn new(names: ServerNames, challenge: Challenge, now: FileTime) -> Self {
        Self { names, challenge, now, negotiation: None, awaited: Awaited::FirstToken }
    }

    /// The security blob of a NEGOTIATE reply.
    pub fn hint() -> Vec<u8> {
        spnego::hint()
    }

    pub fn step(&mut self, token: &[u8]) -> Result<Step, TokenError> {
        match std::mem::replace(&mut self.awaited, Awaited::Nothing) {
            Awaited::FirstToken if token.starts_with(&MAGIC) => self.challenge(token).map(Step::Continue),
            Awaited::FirstToken => {
                self.choose(Offer::decode(token)?).map(|reply| Step::Continue(reply.encode()))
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
    fn choose(&mut self, offer: Offer) -> Result<Reply, TokenError> {
        let preferred = offer.ntlm_rank.ok_or(TokenError::NoCommonMechanism)? == 0;
        self.negotiation = Some(Negotiation { mechanisms: offer.mechanisms, mic_requested: !preferred });
        let token = offer.token.filter(|_| preferred).map(|token| self.challenge(&token)).transpose()?;
        if token.is_none() {
            self.awaited = Awaited::Negotiate;
        }
        let state = if preferred { State::INCOMPLETE } else { State::MIC_REQUESTED };
        Ok(Reply { state: Some(state), chooses_ntlm: true, token, mic: None })
    }

    /// The NTLMSSP message in a later token, and the mechListMIC beside it.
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
