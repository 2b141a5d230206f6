//! The NTLM security support provider, [MS-NLMP].

pub(crate) mod attributes;
pub(crate) mod message;
pub(crate) mod signature;

use bitflags::bitflags;

bitflags! {
    /// [MS-NLMP] 2.2.2.5. The flags for LM session keys are never agreed to, and so are left out.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Flags: u32 {
        const UNICODE = 0x0000_0001;
        const OEM = 0x0000_0002;
        const REQUEST_TARGET = 0x0000_0004;
        const SIGN = 0x0000_0010;
        const SEAL = 0x0000_0020;
        const NTLM = 0x0000_0200;
        const ANONYMOUS = 0x0000_0800;
        const ALWAYS_SIGN = 0x0000_8000;
        const TARGET_IS_SERVER = 0x0002_0000;
        const EXTENDED_SESSION_SECURITY = 0x0008_0000;
        const TARGET_INFO = 0x0080_0000;
        const VERSION = 0x0200_0000;
        const KEY_128 = 0x2000_0000;
        const KEY_EXCHANGE = 0x4000_0000;
        const KEY_56 = 0x8000_0000;
    }
}
semba_nt::field_as!(Flags, u32, |bits| Ok(Self::from_bits_retain(bits)), |this| this.bits());

impl Flags {
    /// What both of our sides can do, and use if the peer can.
    pub(crate) const OPTIONS: Self = Self::UNICODE
        .union(Self::SIGN)
        .union(Self::ALWAYS_SIGN)
        .union(Self::EXTENDED_SESSION_SECURITY)
        .union(Self::VERSION)
        .union(Self::KEY_128)
        .union(Self::KEY_EXCHANGE)
        .union(Self::KEY_56);

    pub(crate) fn has_integrity(self) -> bool {
        self.intersects(Self::SIGN | Self::SEAL)
    }
}
