//! The local security authority: from SIDs to names and back, [MS-LSAT] 3.1.4, and what that needs of
//! [MS-LSAD] 3.1.4.

use semba_nt::codec::{Reader, Writer};
use semba_nt::security::Sid;
use semba_nt::{NtStatus, WideString};

use super::{Account, AccountKind, Fault, Host, Identity};
use crate::dce::Syntax;
use crate::ndr::{Counted, Ndr, ReadNdr, UnicodeString, WriteNdr};

pub(super) const INTERFACE: Syntax = Syntax::new(0x1234_5778_1234_ABCD_EF00_0123_4567_89AB, 0, 0);

const MOST_HANDLES: usize = 64;
const NO_DOMAIN: i32 = -1;
const NO_FLAGS: u32 = 0;

const CLOSE: u16 = 0;
const OPEN_POLICY: u16 = 6;
const QUERY_POLICY: u16 = 7;
const TRUSTED_DOMAINS: u16 = 13;
const LOOKUP_NAMES: u16 = 14;
const LOOKUP_SIDS: u16 = 15;
const OPEN_POLICY_2: u16 = 44;
const GET_USER_NAME: u16 = 45;
const QUERY_POLICY_2: u16 = 46;
const LOOKUP_SIDS_2: u16 = 57;
const LOOKUP_NAMES_2: u16 = 58;
const LOOKUP_NAMES_3: u16 = 68;

/// [MS-LSAT] 3.1.1.1.1.
const WELL_KNOWN: [(&str, &str, Sid); 12] = [
    ("", "Everyone", Sid::EVERYONE),
    ("", "CREATOR OWNER", Sid::CREATOR_OWNER),
    ("", "CREATOR GROUP", Sid::CREATOR_GROUP),
    ("", "OWNER RIGHTS", Sid::OWNER_RIGHTS),
    ("NT AUTHORITY", "NETWORK", Sid::NETWORK),
    ("NT AUTHORITY", "INTERACTIVE", Sid::known(5, &[4])),
    ("NT AUTHORITY", "ANONYMOUS LOGON", Sid::ANONYMOUS),
    ("NT AUTHORITY", "Authenticated Users", Sid::AUTHENTICATED_USERS),
    ("NT AUTHORITY", "SYSTEM", Sid::SYSTEM),
    (BUILTIN, "Administrators", Sid::ADMINISTRATORS),
    (BUILTIN, "Users", Sid::USERS),
    (BUILTIN, "Guests", Sid::GUESTS),
];
const BUILTIN: &str = "BUILTIN";

/// A context handle: attributes, and a UUID of which we use the start.
type Handle = (u32, u32, [u8; 12]);

/// The policy handles that are open on one pipe. They carry no rights, since the host decides what is told.
#[derive(Debug, Default)]
pub(crate) struct Policies {
    open: Vec<Handle>,
    last: u32,
}

impl Policies {
    pub(super) fn call(
        &mut self,
        host: &dyn Host,
        operation: u16,
        arguments: &mut Reader<'_>,
        results: &mut Writer<'_>,
    ) -> Result<(), Fault> {
        let status = match operation {
            OPEN_POLICY | OPEN_POLICY_2 => self.open(results),
            GET_USER_NAME => user_name(host.identity(), arguments, results)?,
            CLOSE => {
                self.open.swap_remove(self.find(arguments)?);
                results.ndr(&Handle::default());
                NtStatus::SUCCESS
            }
            QUERY_POLICY | QUERY_POLICY_2 => {
                self.find(arguments)?;
                describe_policy(&host.identity(), arguments.ndr()?, results)
            }
            TRUSTED_DOMAINS => {
                self.find(arguments)?;
                results.ndr(&(0_u32, Counted::<u32>::default()));
                NtStatus::NO_MORE_ENTRIES
            }
            LOOKUP_SIDS | LOOKUP_SIDS_2 => {
                self.find(arguments)?;
                names_of(host, operation, &arguments.ndr::<Counted<_>>()?.0, results)
            }
            LOOKUP_NAMES | LOOKUP_NAMES_2 | LOOKUP_NAMES_3 => {
                self.find(arguments)?;
                let (_count, names): (u32, Vec<_>) = (arguments.ndr()?, arguments.ndr()?);
                sids_of(host, operation, &names, results)
            }
            _ => return Err(Fault::UNKNOWN_OPERATION),
        };
        results.ndr(&status.0);
        Ok(())
    }

    fn open(&mut self, results: &mut Writer<'_>) -> NtStatus {
        let Some(number) = self.last.checked_add(1).filter(|_| self.open.len() < MOST_HANDLES) else {
            results.ndr(&Handle::default());
            return NtStatus::INSUFFICIENT_RESOURCES;
        };
        let handle = (0, number, [0; 12]);
        self.last = number;
        self.open.push(handle);
        results.ndr(&handle);
        NtStatus::SUCCESS
    }

    fn find(&self, arguments: &mut Reader<'_>) -> Result<usize, Fault> {
        let handle: Handle = arguments.ndr()?;
        self.open.iter().position(|open| *open == handle).ok_or(Fault::UNKNOWN_HANDLE)
    }
}

/// [MS-LSAT] 3.1.4.4.
fn user_name(
    identity: Identity,
    arguments: &mut Reader<'_>,
    results: &mut Writer<'_>,
) -> Result<NtStatus, Fault> {
    let (_server, _user, wants_domain): (
        Option<WideString>,
        Option<UnicodeString>,
        Option<Option<UnicodeString>>,
    ) = (arguments.ndr()?, arguments.ndr()?, arguments.ndr()?);
    let Identity { name, user, .. } = identity;
    let (domain, user) = user.split_once('\\').unwrap_or((&name, &user));
    results
        .ndr(&Some(UnicodeString::from(user)))
        .ndr(&wants_domain.map(|_| Some(UnicodeString::from(domain))));
    Ok(NtStatus::SUCCESS)
}

/// [MS-LSAD] 3.1.4.4.3. A workgroup is a primary domain that has no SID.
fn describe_policy(identity: &Identity, class: u16, results: &mut Writer<'_>) -> NtStatus {
    const PRIMARY_DOMAIN: u16 = 3;
    const ACCOUNT_DOMAIN: u16 = 5;
    const DNS_DOMAIN: u16 = 12;
    const LOCAL_ACCOUNT_DOMAIN: u16 = 14;
    let [name, workgroup, nothing] = [&identity.name, &identity.workgroup, ""].map(UnicodeString::from);
    match class {
        PRIMARY_DOMAIN => results.ndr(&Some((class, workgroup, None::<Sid>))),
        ACCOUNT_DOMAIN | LOCAL_ACCOUNT_DOMAIN => {
            results.ndr(&Some((class, name, Some(identity.sid.clone()))))
        }
        DNS_DOMAIN => {
            results.ndr(&Some((class, (workgroup, nothing.clone(), nothing), [0; 16], None::<Sid>)))
        }
        _ => {
            results.pointer(false);
            return NtStatus::INVALID_PARAMETER;
        }
    };
    NtStatus::SUCCESS
}

fn accounts(host: &dyn Host) -> Vec<Account> {
    let known = WELL_KNOWN.map(|(domain, name, sid)| {
        let kind = if domain == BUILTIN { AccountKind::LOCAL_GROUP } else { AccountKind::WELL_KNOWN };
        Account { domain: domain.into(), name: name.into(), kind, sid }
    });
    known.into_iter().chain(host.accounts()).collect()
}

/// [MS-LSAT] 3.1.4.10 and 3.1.4.11.
fn names_of(host: &dyn Host, operation: u16, sids: &[Option<Sid>], results: &mut Writer<'_>) -> NtStatus {
    let accounts = accounts(host);
    let found = sids.iter().map(|sid| accounts.iter().find(|account| Some(&account.sid) == sid.as_ref()));
    let name = |account: Option<&Account>| UnicodeString::from(account.map_or("", |account| &account.name));
    match operation {
        LOOKUP_SIDS => translate(found, results, |it, kind, domain| (kind, name(it), domain)),
        _ => translate(found, results, |it, kind, domain| (kind, name(it), domain, NO_FLAGS)),
    }
}

/// [MS-LSAT] 3.1.4.6 to 3.1.4.8.
fn sids_of(host: &dyn Host, operation: u16, names: &[UnicodeString], results: &mut Writer<'_>) -> NtStatus {
    let accounts = accounts(host);
    let spellings = |Account { domain, name, .. }: &Account| {
        [name.clone(), format!(r"{domain}\{name}"), format!("{name}@{domain}")]
            .map(|it| WideString::from(&*it))
    };
    let spelt: Vec<_> = accounts.iter().map(|account| (spellings(account), account)).collect();
    let found = names.iter().map(|UnicodeString(name)| {
        spelt
            .iter()
            .find(|(all, _)| all.iter().any(|one| one.eq_ignore_case(name)))
            .map(|(_, account)| *account)
    });
    let sid = |account: Option<&Account>| account.map(|account| account.sid.clone());
    let id = |account: Option<&Account>| account.and_then(|it| it.sid.parts().last().copied()).unwrap_or(0);
    match operation {
        LOOKUP_NAMES => translate(found, results, |it, kind, domain| (kind, id(it), domain)),
        LOOKUP_NAMES_2 => translate(found, results, |it, kind, domain| (kind, id(it), domain, NO_FLAGS)),
        _ => translate(found, results, |it, kind, domain| (kind, sid(it), domain, NO_FLAGS)),
    }
}

/// Writes the domains that are referred to, an entry for each question, and how many have an answer. `entry`
/// gets the account, its kind, and the index of its domain.
fn translate<'a, T: Ndr>(
    found: impl Iterator<Item = Option<&'a Account>>,
    results: &mut Writer<'_>,
    entry: impl Fn(Option<&Account>, u16, i32) -> T,
) -> NtStatus {
    let (mut domains, mut entries, mut mapped) = (Vec::new(), Vec::new(), 0);
    for account in found {
        let Some(known) = account else {
            entries.push(entry(None, AccountKind::UNKNOWN.0, NO_DOMAIN));
            continue;
        };
        let domain = (UnicodeString::from(&*known.domain), known.sid.split().map(|(domain, _)| domain));
        let index = domains.iter().position(|other| *other == domain).unwrap_or(domains.len());
        domains.extend((index == domains.len()).then_some(domain));
        entries.push(entry(account, known.kind.0, index.try_into().unwrap_or(NO_DOMAIN)));
        mapped += 1;
    }
    let status = match mapped {
        _ if mapped == entries.len() => NtStatus::SUCCESS,
        0 => NtStatus::NONE_MAPPED,
        _ => NtStatus::SOME_NOT_MAPPED,
    };
    let capacity = u32::try_from(domains.len()).unwrap_or(u32::MAX);
    results.ndr(&Some((Counted(domains), capacity))).ndr(&Counted(entries)).align(4).count::<u32>(mapped);
    status
}
