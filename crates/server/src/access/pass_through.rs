//! Logins of a device that another SMB server decides.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use semba_auth::Claim;
use semba_nt::NtStatus;

use super::advice::Need;
use super::journal::{self, Reason};
use super::login::Attempt;
use super::principal::Basis;
use super::{Authenticated, Gate, Inquiry, Principal, PrincipalKind, Refused, Verdict};
use crate::Security;
use crate::domain::{Relay, Ruling};

impl Gate {
    /// For a device with pass-through, connects to its password server, whose challenge it must get. That
    /// takes bounded time. For anyone else, it is `None` at once.
    pub(crate) async fn relay(&self, address: IpAddr) -> Option<Arc<Relay>> {
        let Security::PassThrough(host, port) = self.terms(address).security else { return None };
        let relay = Box::pin(self.relays.open((host, port))).await;
        relay.inspect_err(|error| self.journal.warn(error, Instant::now())).ok().map(Arc::new)
    }
}

impl Attempt<'_> {
    pub(super) fn pass_through(
        &self,
        relay: Option<&Arc<Relay>>,
        claim: Box<Claim>,
    ) -> Result<Verdict, Refused> {
        let form = claim.form().ok_or(NtStatus::LOGON_FAILURE)?;
        if form < self.terms.passwords {
            return Err(self.needs(&Need::Passwords { form, rehash: None }, NtStatus::LOGON_FAILURE));
        }
        let Some(relay) = relay.cloned() else {
            let cause = "the password server gave no challenge, for the reason logged before";
            return Err(self.explain(Reason::NoPasswordServer, &cause, NtStatus::NO_LOGON_SERVERS));
        };
        // Only our own users get in, so the device cannot try the other server's accounts at will.
        if !self.rules.accounts.contains_key(self.name) {
            return Err(self.refused_elsewhere(NtStatus::NO_SUCH_USER));
        }
        let (peer, name, server) = (*self.peer, self.name.clone(), relay.server.clone());
        Ok(Verdict::Ask(Inquiry::new(async move { relay.ask(&claim).await }, move |gate, ruling, now| {
            gate.attempt(&peer, &name, now, |attempt| match ruling {
                Ok(Ruling::Right) => attempt.admit_relayed(Basis::PassThrough { server, form }),
                Ok(Ruling::Refused(status)) => Err(attempt.refused_elsewhere(status)),
                Ok(Ruling::Indiscriminate) => {
                    let cause = "the password server lets this login in as a guest, which proves nothing; \
                                 if the password is right, turn guests off there";
                    Err(attempt.explain(Reason::GuestElsewhere, &cause, NtStatus::LOGON_FAILURE))
                }
                Err(error) => {
                    Err(attempt.explain(Reason::NoPasswordServer, &error, NtStatus::NO_LOGON_SERVERS))
                }
            })
        })))
    }

    fn admit_relayed(&self, basis: Basis) -> Result<Authenticated, Refused> {
        let account = self.rules.accounts.get(self.name).ok_or(NtStatus::LOGON_FAILURE)?;
        let (name, groups) = (account.name.clone(), account.groups.clone());
        journal::accepted(self.peer, self.terms, &name, "pass-through");
        let delay: Duration = self.gate.throttle.lock().wait(self.peer.address, self.now);
        let principal = Principal { kind: PrincipalKind::User, name, groups, basis, expires: None };
        Ok(Authenticated { delay, ..Authenticated::without_key(principal, Vec::new()) })
    }
}
