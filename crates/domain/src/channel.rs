//! A member's secure channel to one controller, [MS-NRPC] 3.1.4.1.

use std::net::SocketAddr;
use std::time::Duration;

use semba_auth::netlogon::Channel;
use semba_auth::{Claim, Key};
use semba_nt::security::Sid;
use semba_nt::{NtStatus, WideString};
use semba_rpc::dce::Syntax;
use semba_rpc::member::netlogon::{self, Authenticate, CheckLogin, ExchangeChallenges, SetPassword};
use semba_rpc::member::{self, Binding, Call, FindPort, Logon, LookUpNames, Seal};

use crate::net::Stream;
use crate::{Error, ErrorKind, Result, random};

/// A member, by its NetBIOS names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Machine {
    pub domain: String,
    pub computer: String,
}

/// After an error, or a call that was dropped half way, it is of no further use.
#[derive(Debug)]
pub struct SecureChannel {
    machine: Machine,
    keys: Channel,
    netlogon: Connection,
    patience: Duration,
}

impl SecureChannel {
    /// Tries each of the machine's `passwords`, and also says which one the controller took. `patience` is
    /// for each answer.
    pub async fn open(
        host: &str,
        machine: &Machine,
        passwords: &[&str],
        patience: Duration,
    ) -> Result<(Self, usize)> {
        let mapper = Stream::connect(host, FindPort::PORT, patience).await?;
        let address = find(mapper, netlogon::INTERFACE).await?;
        let connect = || Stream::connect_to(address, patience);
        let mut plain = Connection::bind(connect().await?, netlogon::INTERFACE, None).await?;
        let (computer, mut refusal) = (machine.computer.as_str(), NtStatus::ACCESS_DENIED);
        for (index, password) in passwords.iter().enumerate() {
            let challenge = random()?;
            let theirs = plain.call(&ExchangeChallenges { computer, challenge }).await?.map_err(refused)?;
            let keys = Channel::new(password, challenge, theirs);
            match plain.call(&Authenticate { computer, credential: keys.first_credential() }).await? {
                Ok(answer) if keys.is_controller(answer) => {
                    let seal = Some(seal(machine, &keys));
                    let netlogon = Connection::bind(connect().await?, netlogon::INTERFACE, seal).await?;
                    return Ok((Self { machine: machine.clone(), keys, netlogon, patience }, index));
                }
                Ok(_) => return Err(member::Error::Tampered.into()),
                Err(status) => refusal = status,
            }
        }
        Err(Error::new(
            ErrorKind::Denied,
            format_args!("it does not accept the account {computer}$ ({refusal})"),
        ))
    }

    /// The controller's verdict on a client's response, with the key of the login.
    pub async fn check(&mut self, claim: &Claim) -> Result<Result<(Logon, Key), NtStatus>> {
        let (computer, user, domain) = (&self.machine.computer, claim.user(), claim.domain());
        self.netlogon.call(&CheckLogin { computer, user, domain, proof: claim.forwarded() }).await
    }

    /// A SID for each name such as `CORP\Staff`, or `None`.
    pub async fn look_up(&mut self, names: &[WideString]) -> Result<Vec<Option<Sid>>> {
        let (controller, interface) = (self.netlogon.stream.peer.ip(), LookUpNames::INTERFACE);
        let mapper = Stream::connect_to((controller, FindPort::PORT).into(), self.patience).await?;
        let stream = Stream::connect_to(find(mapper, interface).await?, self.patience).await?;
        let mut connection =
            Connection::bind(stream, interface, Some(seal(&self.machine, &self.keys))).await?;
        let mut sids = Vec::new();
        for batch in names.chunks(LookUpNames::MOST_NAMES) {
            let found = connection.call(&LookUpNames(batch)).await?.map_err(refused)?;
            sids.extend(found.into_iter().chain(std::iter::repeat(None)).take(batch.len()));
        }
        Ok(sids)
    }

    /// After an error the controller may have either password.
    pub async fn set_password(&mut self, password: &str) -> Result<()> {
        let sealed = self.keys.seal_password(password, &random()?);
        let sealed_password = &sealed.ok_or(Error::new(ErrorKind::Input, "the password is too long"))?;
        let time = u32::try_from(jiff::Timestamp::now().as_second()).unwrap_or_default();
        let (computer, credential) = (&self.machine.computer, self.keys.next_credential(time));
        let answer = self.netlogon.call(&SetPassword { computer, credential, time, sealed_password }).await?;
        if self.keys.confirms(answer.map_err(refused)?) {
            Ok(())
        } else {
            Err(member::Error::Tampered.into())
        }
    }
}

fn seal<'a>(machine: &'a Machine, keys: &Channel) -> Seal<'a> {
    Seal { domain: &machine.domain, computer: &machine.computer, sealer: keys.sealer() }
}

fn refused(status: NtStatus) -> Error {
    Error::new(ErrorKind::Other, format_args!("it refused a call with {status}"))
}

impl From<member::Error> for Error {
    fn from(error: member::Error) -> Self {
        Self::new(ErrorKind::Other, error)
    }
}

/// Asks an endpoint mapper. Only the port of its answer is taken, so it cannot send us to another machine.
async fn find(mapper: Stream, interface: Syntax) -> Result<SocketAddr> {
    let mut address = mapper.peer;
    let port = Connection::bind(mapper, FindPort::INTERFACE, None).await?.call(&FindPort(interface)).await?;
    address.set_port(port.ok_or(Error::new(ErrorKind::Other, "it is no domain controller"))?);
    Ok(address)
}

#[derive(Debug)]
struct Connection {
    stream: Stream,
    binding: Binding,
}

impl Connection {
    async fn bind(stream: Stream, interface: Syntax, seal: Option<Seal<'_>>) -> Result<Self> {
        let (binding, bind) = Binding::new(interface, seal)?;
        let mut this = Self { stream, binding };
        this.stream.send(&bind).await?;
        Binding::check_bound(this.fragment().await?)?;
        Ok(this)
    }

    async fn call<C: Call>(&mut self, call: &C) -> Result<C::Reply> {
        const MOST_FRAGMENTS: usize = 1024;
        self.stream.send(&self.binding.request(call, u64::from_le_bytes(random()?))?).await?;
        for _ in 0..MOST_FRAGMENTS {
            let fragment = self.fragment().await?;
            if let Some(reply) = self.binding.receive::<C>(fragment)? {
                return Ok(reply);
            }
        }
        Err(Error::new(ErrorKind::Other, "its reply has no end"))
    }

    async fn fragment(&mut self) -> Result<Vec<u8>> {
        const UP_TO_THE_LENGTH: usize = 10;
        let mut fragment = self.stream.receive(UP_TO_THE_LENGTH).await?;
        let length = usize::from(u16::from_le_bytes([fragment[8], fragment[9]]));
        fragment.extend(self.stream.receive(length.saturating_sub(UP_TO_THE_LENGTH)).await?);
        Ok(fragment)
    }
}
