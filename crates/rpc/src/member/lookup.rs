//! From names to SIDs, [MS-LSAT].

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::security::Sid;
use semba_nt::{NtStatus, WideString};

use super::Call;
use crate::dce::Syntax;
use crate::ndr::{Counted, ReadNdr, UnicodeString, WriteNdr};

/// `LsarLookupNames4`, [MS-LSAT] 3.1.4.5. The reply has `None` for each name that is nobody's.
#[derive(Clone, Copy, Debug)]
pub struct LookUpNames<'a>(pub &'a [WideString]);

impl LookUpNames<'_> {
    pub const MOST_NAMES: usize = 1000;
}

/// `LSAPR_TRUST_INFORMATION`.
type Domain = (UnicodeString, Option<Sid>);
/// `LSAPR_TRANSLATED_SID_EX2`: a kind, a SID, the index of its domain, and flags.
type Translated = (u16, Option<Sid>, i32, u32);

impl Call for LookUpNames<'_> {
    const INTERFACE: Syntax = Syntax::new(0x1234_5778_1234_ABCD_EF00_0123_4567_89AB, 0, 0);
    const OPERATION: u16 = 77;
    type Reply = Result<Vec<Option<Sid>>, NtStatus>;

    fn write(&self, writer: &mut Writer<'_>) {
        /// The domain and all that it trusts, [MS-LSAT] 2.2.16.
        const FROM_A_MEMBER: u16 = 2;
        const KNOWS_DNS_NAMES: u32 = 2;
        let names: Vec<_> = self.0.iter().cloned().map(UnicodeString).collect();
        writer.count::<u32>(names.len()).ndr(&names).ndr(&Counted::<Translated>::default());
        let (mapped, options) = (0_u32, 0_u32);
        writer.ndr(&FROM_A_MEMBER).ndr(&(mapped, options, KNOWS_DNS_NAMES));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self::Reply, DecodeError> {
        /// From deleted to unknown, [MS-LSAT] 2.2.13.
        const NOBODY: std::ops::RangeInclusive<u16> = 6..=8;
        let _domains: Option<(Counted<Domain>, u32)> = reader.ndr()?;
        let Counted::<Translated>(sids) = reader.ndr()?;
        let (_mapped, status) = reader.ndr::<(u32, u32)>()?;
        if NtStatus(status).is_error() && NtStatus(status) != NtStatus::NONE_MAPPED {
            return Ok(Err(NtStatus(status)));
        }
        Ok(Ok(sids.into_iter().map(|(kind, sid, ..)| sid.filter(|_| !NOBODY.contains(&kind))).collect()))
    }
}
