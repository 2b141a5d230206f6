//! The endpoint mapper, [MS-RPCE] 2.2.1.2 and C706 appendix L.

use semba_nt::codec::{DecodeError, Reader, Writer};

use super::Call;
use crate::dce::Syntax;
use crate::ndr::{ReadNdr, WriteNdr};

/// What the floors of a tower stand for, C706 appendix I.
const UUID: u8 = 0x0D;
const CONNECTION_ORIENTED: u8 = 0x0B;
const TCP: u8 = 0x07;
const IP: u8 = 0x09;

/// `ept_map`: the TCP port of an interface, if it has one.
#[derive(Clone, Copy, Debug)]
pub struct FindPort(pub Syntax);

impl FindPort {
    /// The mapper's own.
    pub const PORT: u16 = 135;

    fn write_tower(self, writer: &mut Writer<'_>) {
        writer.put(5_u16);
        for Syntax { uuid, major, minor } in [self.0, Syntax::NDR] {
            writer.put(19_u16).put(UUID).put(uuid).put(major).put(2_u16).put(minor);
        }
        for (protocol, size) in [(CONNECTION_ORIENTED, 2), (TCP, 2), (IP, 4)] {
            writer.put(1_u16).put(protocol).count::<u16>(size).zeros(size);
        }
    }
}

impl Call for FindPort {
    const INTERFACE: Syntax = Syntax::new(0xE1AF_8308_5D1F_11C9_91A4_0800_2B14_A0FA, 3, 0);
    const OPERATION: u16 = 3;
    type Reply = Option<u16>;

    fn write(&self, writer: &mut Writer<'_>) {
        const TOWER_SIZE: u32 = 75;
        const MOST_TOWERS: u32 = 1;
        let (object, handle) = (Some([0_u8; 16]), (0_u32, [0_u8; 16]));
        self.write_tower(writer.ndr(&object).pointer(true).ndr(&(TOWER_SIZE, TOWER_SIZE)));
        writer.ndr(&handle).ndr(&MOST_TOWERS);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Option<u16>, DecodeError> {
        fn side<'a>(tower: &mut Reader<'a>) -> Result<&'a [u8], DecodeError> {
            let length: u16 = tower.get()?;
            tower.bytes(length)
        }
        let (_handle, _count, (_capacity, _offset, count)) =
            reader.ndr::<([u8; 20], u32, (u32, u32, u32))>()?;
        if reader.list::<u32>(count)?.iter().all(|pointer| *pointer == 0) {
            return Ok(None);
        }
        let (_capacity, length) = reader.ndr::<(u32, u32)>()?;
        let mut tower = Reader::new(reader.bytes(length)?);
        for _ in 0..tower.get::<u16>()? {
            if let (&[TCP], &[high, low]) = (side(&mut tower)?, side(&mut tower)?) {
                return Ok(Some(u16::from_be_bytes([high, low])));
            }
        }
        Ok(None)
    }
}
