//! The security descriptor: a version byte, and then its self-relative form.

use semba_nt::NtStatus;
use semba_nt::codec::Writer;
use semba_nt::info::Info;
use semba_nt::security::SecurityDescriptor;

use super::Stored;
use crate::storage::Result;

const NAME: &[u8] = b"user.semba.security";
const VERSION: u8 = 1;

impl Stored<'_> {
    /// One that cannot be read is an error, since to ignore it would let everybody in.
    pub(crate) fn security(&self) -> Result<Option<SecurityDescriptor>> {
        let decode = |bytes: Vec<u8>| {
            let descriptor =
                bytes.strip_prefix(&[VERSION]).and_then(|rest| SecurityDescriptor::decode(rest).ok());
            descriptor.ok_or(NtStatus::INVALID_SECURITY_DESCR)
        };
        self.get(NAME)?.map(decode).transpose()
    }

    pub(crate) fn set_security(&mut self, descriptor: &SecurityDescriptor) -> Result<()> {
        self.set(NAME, Some(&Writer::collect(|writer| descriptor.encode(writer.put(VERSION)))?))
    }
}
