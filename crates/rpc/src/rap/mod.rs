//! The Remote Administration Protocol of LAN Manager, [MS-RAP]: the parameters and the data of a
//! transaction on [`PIPE`].
//!
//! A request describes its own arguments and its results in two strings, a letter for each field. So
//! one codec serves every function. A server fills in a [`Host`] and lets it [`answer`](Host::answer).

mod host;
mod marshal;
#[cfg(test)]
mod tests;

pub(crate) use host::VERSION;
pub use host::{Caller, Host};
pub use marshal::Value;
use semba_nt::codec::{DecodeError, Reader, TooLong, Writer};
use semba_nt::{CodePage, WideString, code};

/// The name of the transaction.
pub const PIPE: &str = r"\PIPE\LANMAN";

code! {
    /// [MS-RAP] 2.5.4, and the two session functions of LAN Manager.
    pub struct Function(u16) {
        SHARE_ENUM = 0x00,
        SHARE_GET_INFO = 0x01,
        SESSION_ENUM = 0x06,
        SESSION_GET_INFO = 0x07,
        SERVER_GET_INFO = 0x0D,
        USER_GET_INFO = 0x38,
        WORKSTATION_GET_INFO = 0x3F,
        PRINT_QUEUE_ENUM = 0x45,
        PRINT_QUEUE_GET_INFO = 0x46,
        PRINT_JOB_ENUM = 0x4C,
        PRINT_JOB_GET_INFO = 0x4D,
        PRINT_JOB_DELETE = 0x51,
        PRINT_JOB_PAUSE = 0x52,
        PRINT_JOB_CONTINUE = 0x53,
        REMOTE_TIME_OF_DAY = 0x5B,
        SERVER_ENUM2 = 0x68,
        PRINT_JOB_SET_INFO = 0x93,
        SERVER_ENUM3 = 0xD7,
    }
}

code! {
    /// A Win32 or LAN Manager error.
    pub struct Status(u16) {
        SUCCESS = 0,
        ACCESS_DENIED = 5,
        NOT_SUPPORTED = 50,
        INVALID_PARAMETER = 87,
        INVALID_LEVEL = 124,
        MORE_DATA = 234,
        BUFFER_TOO_SMALL = 2123,
        QUEUE_NOT_FOUND = 2150,
        JOB_NOT_FOUND = 2151,
        SHARE_NOT_FOUND = 2310,
        CLIENT_NOT_FOUND = 2312,
    }
}

code! {
    pub struct ShareKind(u16) {
        DISK = 0,
        PRINTER = 1,
        DEVICE = 2,
        PIPES = 3,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Share {
    pub name: WideString,
    pub kind: ShareKind,
    pub comment: WideString,
}

/// A server or a workgroup in a browse list, [MS-RAP] 2.5.5.4.2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub name: WideString,
    pub version: [u32; 2],
    /// The bits of [MS-RAP] 2.5.5.2.1.
    pub roles: u32,
    /// For a workgroup, the name of its master browser.
    pub comment: WideString,
}

/// [MS-RAP] 2.5.1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub function: Function,
    pub parameter_descriptor: &'a [u8],
    pub data_descriptor: &'a [u8],
    /// One for each letter of the parameter descriptor that stands for an input.
    pub arguments: Vec<Value>,
}

impl<'a> Request<'a> {
    /// Asks for the names, kinds and comments of the shares; see [`Response::shares`].
    pub fn share_list(buffer_size: u16) -> Self {
        Self {
            function: Function::SHARE_ENUM,
            parameter_descriptor: b"WrLeh",
            data_descriptor: SHARE_LEVEL_1,
            arguments: vec![1u16.into(), buffer_size.into()],
        }
    }

    /// Asks for the file servers of a workgroup, or for those from the name `first` on; see
    /// [`Response::servers`].
    pub fn server_list(buffer_size: u16, workgroup: &WideString, first: Option<&WideString>) -> Self {
        const FILE_SERVERS: u32 = 0x0002;
        let (function, parameter_descriptor): (_, &[u8]) = match first {
            None => (Function::SERVER_ENUM2, b"WrLehDz"),
            Some(_) => (Function::SERVER_ENUM3, b"WrLehDzz"),
        };
        let mut arguments = vec![1u16.into(), buffer_size.into(), FILE_SERVERS.into(), workgroup.into()];
        arguments.extend(first.map(Value::from));
        Self { function, parameter_descriptor, data_descriptor: SERVER_LEVEL_1, arguments }
    }

    pub fn decode(parameters: &'a [u8], code_page: CodePage) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(parameters);
        let function = reader.get()?;
        let (parameter_descriptor, data_descriptor) =
            (marshal::terminated(&mut reader)?, marshal::terminated(&mut reader)?);
        let arguments = marshal::read_arguments(parameter_descriptor, &mut reader, code_page)?;
        Ok(Self { function, parameter_descriptor, data_descriptor, arguments })
    }

    /// The parameters of the transaction.
    pub fn encode(&self, code_page: CodePage) -> Result<Vec<u8>, TooLong> {
        Writer::collect(|writer| {
            writer
                .put(self.function)
                .bytes(self.parameter_descriptor)
                .zeros(1)
                .bytes(self.data_descriptor)
                .zeros(1);
            marshal::write_arguments(self.parameter_descriptor, &self.arguments, writer, code_page);
        })
    }
}

const SHARE_LEVEL_1: &[u8] = b"B13BWz";
const SERVER_LEVEL_1: &[u8] = b"B16BBDz";

/// [MS-RAP] 2.5.2.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Response {
    pub status: Status,
    /// What to subtract from a pointer to get an offset into the data.
    pub converter: u16,
    /// For a list, how many entries there are here and in all. For one entry, the bytes that it needs.
    pub counts: Vec<u16>,
    pub data: Vec<u8>,
}

impl Response {
    pub fn decode(parameters: &[u8], data: Vec<u8>) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(parameters);
        let (status, converter) = (reader.get()?, reader.get().unwrap_or_default());
        Ok(Self { status, converter, counts: reader.list(reader.rest().len() / 2)?, data })
    }

    /// The parameters of the transaction.
    pub fn parameters(&self) -> Vec<u8> {
        [self.status.0, self.converter]
            .iter()
            .chain(&self.counts)
            .flat_map(|word| word.to_le_bytes())
            .collect()
    }

    /// The first `count` entries of the data.
    pub fn entries(
        &self,
        descriptor: &[u8],
        count: u16,
        code_page: CodePage,
    ) -> Result<Vec<Vec<Value>>, DecodeError> {
        let mut reader = Reader::new(&self.data);
        (0..count).map(|_| marshal::read_entry(descriptor, &mut reader, self.converter, code_page)).collect()
    }

    /// The answer to [`Request::share_list`]. With [`Status::MORE_DATA`] it is only the start.
    pub fn shares(&self, code_page: CodePage) -> Result<Vec<Share>, DecodeError> {
        let entries =
            self.entries(SHARE_LEVEL_1, *self.counts.first().ok_or(DecodeError::OutOfBounds)?, code_page)?;
        let share = |entry: Vec<Value>| match <[_; 4]>::try_from(entry) {
            Ok([Value::Text(name), _, kind, Value::Text(comment)]) => {
                Ok(Share { name, kind: ShareKind(kind.word()), comment })
            }
            _ => Err(DecodeError::Invalid("share entry")),
        };
        entries.into_iter().map(share).collect()
    }

    /// The answer to [`Request::server_list`]. With [`Status::MORE_DATA`] it is only the start.
    pub fn servers(&self, code_page: CodePage) -> Result<Vec<Listing>, DecodeError> {
        let entries =
            self.entries(SERVER_LEVEL_1, *self.counts.first().ok_or(DecodeError::OutOfBounds)?, code_page)?;
        let listing = |entry: Vec<Value>| match <[_; 5]>::try_from(entry) {
            Ok([Value::Text(name), major, minor, roles, Value::Text(comment)]) => Ok(Listing {
                name,
                version: [major.number(), minor.number()],
                roles: roles.number(),
                comment,
            }),
            _ => Err(DecodeError::Invalid("server entry")),
        };
        entries.into_iter().map(listing).collect()
    }
}
