//! The frames of the browser protocol, [MS-BRWS] 2.2.

use std::cmp::Reverse;
use std::time::Duration;

use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};

use super::Listing;
use crate::{NetbiosName, Suffix};

const HOST_ANNOUNCEMENT: u8 = 0x01;
const ANNOUNCEMENT_REQUEST: u8 = 0x02;
const REQUEST_ELECTION: u8 = 0x08;
const BACKUP_LIST_REQUEST: u8 = 0x09;
const BACKUP_LIST_RESPONSE: u8 = 0x0A;
const DOMAIN_ANNOUNCEMENT: u8 = 0x0C;
const RESET_STATE: u8 = 0x0E;
const MASTER_ANNOUNCEMENT: u8 = 0x0F;

const NAME_FIELD: usize = 16;
const LONGEST_COMMENT: usize = 42;
/// The version of the protocol, and the signature.
const ANNOUNCEMENT_MARK: [u8; 4] = [0x0F, 0x01, 0x55, 0xAA];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Frame {
    /// With the time until the next.
    Announcement(Subject, Listing, Duration),
    AnnouncementRequest,
    Election(Ballot),
    BackupListRequest {
        count: u8,
        token: u32,
    },
    BackupList {
        token: u32,
        names: Vec<NetbiosName>,
    },
    Reset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    Host,
    Master,
    /// The comment of its listing is the name of its master.
    Workgroup,
}

/// The greater one wins, [MS-BRWS] 3.3.5.8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ballot {
    /// Zero from a machine that only wants the others to elect.
    pub(super) version: u8,
    pub(super) criteria: u32,
    /// In milliseconds, as Samba and Wireshark have it, though the specification says seconds.
    pub(super) uptime: u32,
    pub(super) name: Reverse<NetbiosName>,
}

impl Frame {
    /// Those that only a backup browser or a domain's master would act on are errors too.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let reader = &mut Reader::new(bytes);
        Ok(match reader.get()? {
            HOST_ANNOUNCEMENT => announcement(Subject::Host, reader)?,
            MASTER_ANNOUNCEMENT => announcement(Subject::Master, reader)?,
            DOMAIN_ANNOUNCEMENT => announcement(Subject::Workgroup, reader)?,
            ANNOUNCEMENT_REQUEST => Self::AnnouncementRequest,
            REQUEST_ELECTION => {
                let (version, criteria, uptime, _unused) =
                    (reader.get()?, reader.get()?, reader.get()?, reader.get::<u32>()?);
                // A client that calls an election may leave its name out.
                let name = Reverse(name(reader.rest()).unwrap_or(NetbiosName::WILDCARD));
                Self::Election(Ballot { version, criteria, uptime, name })
            }
            BACKUP_LIST_REQUEST => Self::BackupListRequest { count: reader.get()?, token: reader.get()? },
            BACKUP_LIST_RESPONSE => {
                let (count, token) = (reader.get::<u8>()?, reader.get()?);
                let names = reader.rest().split(|byte| *byte == 0).take(count.into()).map(name);
                Self::BackupList { token, names: names.collect::<Result<_, _>>()? }
            }
            RESET_STATE => Self::Reset,
            _ => return Err(DecodeError::Invalid("browser frame")),
        })
    }

    pub(super) fn encode(&self, sender: NetbiosName) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| match self {
            Self::Announcement(subject, listing, period) => {
                writer.put(match subject {
                    Subject::Host => HOST_ANNOUNCEMENT,
                    Subject::Master => MASTER_ANNOUNCEMENT,
                    Subject::Workgroup => DOMAIN_ANNOUNCEMENT,
                });
                let name = listing.name.bytes();
                writer.zeros(1).put(u32::try_from(period.as_millis()).unwrap_or(u32::MAX));
                writer.bytes(name).zeros(NAME_FIELD - name.len()).put(listing.version).put(listing.roles);
                writer.put(ANNOUNCEMENT_MARK).bytes(comment(&listing.comment)).zeros(1);
            }
            Self::AnnouncementRequest => {
                _ = writer.put([ANNOUNCEMENT_REQUEST, 0]).bytes(sender.bytes()).zeros(1);
            }
            Self::Election(Ballot { version, criteria, uptime, name }) => {
                writer.put([REQUEST_ELECTION, *version]).list(&[*criteria, *uptime, 0]);
                writer.bytes(name.0.bytes()).zeros(1);
            }
            Self::BackupListRequest { count, token } => {
                _ = writer.put([BACKUP_LIST_REQUEST, *count]).put(*token);
            }
            Self::BackupList { token, names } => {
                writer.put(BACKUP_LIST_RESPONSE).count::<u8>(names.len()).put(*token);
                for name in names {
                    writer.bytes(name.bytes()).zeros(1);
                }
            }
            Self::Reset => _ = writer.put([RESET_STATE, 1]),
        })
    }
}

fn announcement(subject: Subject, reader: &mut Reader<'_>) -> Result<Frame, DecodeError> {
    let (_update_count, period) = (reader.get::<u8>()?, reader.get::<u32>()?);
    let (name, version, roles) = (name(reader.bytes(NAME_FIELD)?)?, reader.get()?, reader.get()?);
    reader.skip(ANNOUNCEMENT_MARK.len())?;
    let listing = Listing { name, version, roles, comment: comment(reader.rest()).to_vec() };
    Ok(Frame::Announcement(subject, listing, Duration::from_millis(period.into())))
}

fn terminated(bytes: &[u8], longest: usize) -> &[u8] {
    bytes.get(..longest).unwrap_or(bytes).split(|byte| *byte == 0).next().unwrap_or_default()
}

fn comment(bytes: &[u8]) -> &[u8] {
    terminated(bytes, LONGEST_COMMENT)
}

fn name(bytes: &[u8]) -> Result<NetbiosName, DecodeError> {
    NetbiosName::from_bytes(terminated(bytes, NAME_FIELD - 1), Suffix::WORKSTATION)
        .ok_or(DecodeError::Invalid("name in a browser frame"))
}
