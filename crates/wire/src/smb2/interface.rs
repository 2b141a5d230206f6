//! The addresses at which a server takes further channels, [MS-SMB2] 2.2.32.5.

use std::net::IpAddr;

use semba_nt::codec::{DecodeError, Reader, Writer};
use semba_nt::flags;
use semba_nt::info::Info;

flags! {
    pub struct InterfaceCapabilities: u32 {
        /// Several connections to this interface are faster than one.
        const RSS = 1;
        const RDMA = 2;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NetworkInterface {
    pub index: u32,
    pub capabilities: InterfaceCapabilities,
    pub bits_per_second: u64,
    pub address: IpAddr,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NetworkInterfaces(pub Vec<NetworkInterface>);

const ENTRY_SIZE: u32 = 152;
const IPV4: u16 = 0x02;
const IPV6: u16 = 0x17;

impl Info for NetworkInterfaces {
    /// Leaves out the addresses of other families.
    fn decode(mut bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut interfaces = Vec::new();
        while !bytes.is_empty() {
            let mut reader = Reader::new(bytes);
            let (next, index, capabilities) = (reader.get::<u32>()?, reader.get()?, reader.get()?);
            reader.skip(4)?;
            let (bits_per_second, family, _port) = (reader.get()?, reader.get()?, reader.get::<u16>()?);
            let (short, long): ([u8; 4], [u8; 16]) = (reader.get()?, reader.get()?);
            let address = match family {
                IPV4 => Some(short.into()),
                IPV6 => Some(long.into()),
                _ => None,
            };
            interfaces.extend(address.map(|address| NetworkInterface {
                index,
                capabilities,
                bits_per_second,
                address,
            }));
            bytes = match next {
                0 => break,
                1..ENTRY_SIZE => return Err(DecodeError::Invalid("offset of the next interface")),
                _ => bytes.get(next as usize..).ok_or(DecodeError::OutOfBounds)?,
            };
        }
        Ok(Self(interfaces))
    }

    fn encode(&self, writer: &mut Writer<'_>) {
        for (position, interface) in self.0.iter().enumerate() {
            let next = if position + 1 == self.0.len() { 0 } else { ENTRY_SIZE };
            writer.put(next).put(interface.index).put(interface.capabilities).zeros(4);
            writer.put(interface.bits_per_second);
            match interface.address {
                IpAddr::V4(address) => writer.put(IPV4).zeros(2).put(address.octets()).zeros(120),
                IpAddr::V6(address) => writer.put(IPV6).zeros(6).put(address.octets()).zeros(104),
            };
        }
    }
}
