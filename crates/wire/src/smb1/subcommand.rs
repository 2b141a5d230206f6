//! The subcommands of transactions, and their setup words and parameters, [MS-CIFS] 2.2.5 to 2.2.7.

use semba_nt::codec::{DecodeError, TooLong};
use semba_nt::{CreateAction, WideString, code, record};

use super::layout::{Text, layout};
use super::open::IMPERSONATION;
use super::{
    AccessMode, Call, Charset, Decoder, DosAttributes, Encoder, Fid, FsLevel, InfoLevel, Layout, NtOpen,
    NtOpened, OpenFlags, OpenFunction, OpenOutcome, OpenResponse, OplockLevel, Payload, Transaction,
    TransactionKind, UnixTime,
};

code! {
    /// The first setup word of a named transaction on a pipe. The second is a [`Fid`] or a priority.
    pub struct PipeFunction(u16) {
        SET_STATE = 0x01,
        RAW_READ = 0x11,
        QUERY_STATE = 0x21,
        QUERY_INFO = 0x22,
        PEEK = 0x23,
        TRANSACT = 0x26,
        RAW_WRITE = 0x31,
        READ = 0x36,
        WRITE = 0x37,
        WAIT = 0x53,
        CALL = 0x54,
    }
}

code! {
    pub struct Trans2Function(u16) {
        OPEN2 = 0x00,
        FIND_FIRST2 = 0x01,
        FIND_NEXT2 = 0x02,
        QUERY_FS_INFORMATION = 0x03,
        SET_FS_INFORMATION = 0x04,
        QUERY_PATH_INFORMATION = 0x05,
        SET_PATH_INFORMATION = 0x06,
        QUERY_FILE_INFORMATION = 0x07,
        SET_FILE_INFORMATION = 0x08,
        CREATE_DIRECTORY = 0x0D,
        GET_DFS_REFERRAL = 0x10,
    }
}

code! {
    pub struct NtFunction(u16) {
        CREATE = 1,
        IOCTL = 2,
        SET_SECURITY = 3,
        NOTIFY_CHANGE = 4,
        RENAME = 5,
        QUERY_SECURITY = 6,
        QUERY_QUOTA = 7,
        SET_QUOTA = 8,
    }
}

impl Transaction {
    pub fn trans2<'a>(
        function: Trans2Function,
        parameters: &impl Layout<'a>,
        data: Vec<u8>,
        max_data: u16,
        charset: Charset,
    ) -> Result<Self, TooLong> {
        let call = Call { setup: vec![function.0], ..Call::new(TransactionKind::Trans2, max_data.into()) };
        Ok(Self { call, payload: Payload { parameters: parameters.to_buffer(charset)?, data } })
    }

    /// The response may have up to `limit` bytes of parameters, and as many of data.
    pub fn nt<'a>(
        function: NtFunction,
        setup: &impl Layout<'a>,
        payload: Payload,
        limit: u32,
    ) -> Result<Self, TooLong> {
        let setup = setup.to_buffer(Charset::default())?;
        let call = Call {
            function: function.0,
            setup: setup.as_chunks().0.iter().copied().map(u16::from_le_bytes).collect(),
            max_setup: 1,
            max_parameters: limit,
            ..Call::new(TransactionKind::Nt, limit)
        };
        Ok(Self { call, payload })
    }
}

impl Call {
    /// Reads the setup words as one structure.
    pub fn setup_as<T: for<'a> Layout<'a>>(&self) -> Result<T, DecodeError> {
        let bytes: Vec<u8> = self.setup.iter().flat_map(|word| word.to_le_bytes()).collect();
        T::from_buffer(&bytes, Charset::default())
    }
}

layout! {
    /// The data is an [`FeaList`](super::FeaList), or nothing.
    pub struct Open2Request {
        flags: OpenFlags,
        mode: AccessMode => pad 2,
        attributes: DosAttributes,
        time: UnixTime,
        function: OpenFunction,
        allocation_size: u32 => pad 10,
        path: WideString as Text,
    }

    pub struct Open2Response {
        file: OpenResponse,
        outcome: OpenOutcome => pad 2,
        ea_size: u32,
    }

    /// The parameters that query or set information by name.
    pub struct PathInfoRequest {
        level: InfoLevel => pad 4,
        path: WideString as Text,
    }

    /// The parameters that query information about an open.
    pub struct QueryFileRequest {
        fid: Fid,
        level: InfoLevel,
    }

    /// As a query, with a reserved word that not every client sends.
    pub struct SetFileRequest {
        target: QueryFileRequest as Reserved,
    }

    pub struct SetFsRequest {
        fid: Fid,
        level: FsLevel,
    }

    /// The data is an [`FeaList`](super::FeaList), or nothing.
    pub struct CreateDirectory2Request {
        reserved: u32,
        path: WideString as Text,
    }
}

super::layout::form! {
    Reserved for QueryFileRequest, |from| QueryFileRequest::read(from), |target, to| { target.write(to); to.zeros(2) }
}

/// The parameters of `NT_TRANSACT_CREATE`. The data is a security descriptor and then an
/// [`EaList`](semba_nt::info::EaList).
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "arbitrary", derive(arbitrary::Arbitrary))]
pub struct NtTransactCreateRequest {
    pub open: NtOpen,
    pub security_length: u32,
    pub ea_length: u32,
    pub path: WideString,
}

impl Layout<'_> for NtTransactCreateRequest {
    fn read(from: &mut Decoder<'_>) -> Result<Self, DecodeError> {
        let (open, security_length, ea_length) = (from.get()?, from.get()?, from.get()?);
        from.skip(4 + IMPERSONATION.len())?;
        Ok(Self { open, security_length, ea_length, path: from.text() })
    }

    fn write(&self, to: &mut Encoder<'_, '_>) {
        let length = to.charset.encode(&self.path).len();
        to.put(self.open)
            .put(self.security_length)
            .put(self.ea_length)
            .count::<u32>(length)
            .put(IMPERSONATION);
        to.text(&self.path);
    }
}

record! {
    pub struct NtTransactCreateResponse {
        oplock: OplockLevel => pad 1,
        fid: Fid,
        action: CreateAction => pad 4,
        file: NtOpened,
    }
}

record! {
    /// The setup words of `NT_TRANSACT_IOCTL`.
    pub struct IoctlSetup {
        code: u32,
        fid: Fid,
        is_fsctl: bool => pad 1,
    }
}

record! {
    /// The setup words of `NT_TRANSACT_NOTIFY_CHANGE`. The changes come in the response's parameters.
    pub struct NotifySetup {
        filter: u32,
        fid: Fid,
        recursive: bool => pad 1,
    }
}

record! {
    /// The parameters that query or set a security descriptor.
    pub struct SecurityRequest {
        fid: Fid => pad 2,
        parts: u32,
    }
}
