//! Listing a server's shares: by RPC, [MS-SRVS] 3.1.4.8, or else by RAP, [MS-RAP] 3.2.5.1.

use semba_nt::info::Info;
use semba_rpc::dce::{Association, Body, Context, FRAGMENT_SIZE, FragmentFlags, Pdu, Syntax};
use semba_rpc::rap;
use semba_rpc::srvsvc::{self, ShareEnumRequest, ShareEnumResponse};

use crate::error::OrError;
use crate::raw::Transaction;
use crate::{Dialect, Error, ErrorKind, Options, Pipe, Result, Share};

/// Room for about a hundred thousand shares.
const LONGEST_ANSWER: usize = 16 << 20;
/// Some servers fail on the largest number.
pub(crate) const RAP_BUFFER: u16 = 0xFFE0;

/// One share of a server.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShareInfo {
    /// The name. One that ends in `$` is by custom not shown to users.
    pub name: String,
    /// What it holds.
    pub kind: ShareKind,
    /// What its owner says about it.
    pub comment: String,
}

/// What a share holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ShareKind {
    /// Files.
    Disk,
    /// A print queue.
    Printer,
    /// Named pipes.
    Pipes,
    /// A serial port or another device.
    Device,
}

pub(crate) async fn list(ipc: &Share, server: &str, options: &Options) -> Result<Vec<ShareInfo>> {
    let dialect = ipc.protection().await?.dialect;
    // A pipe may wait for ever, so the limit has to be set here.
    let by_rpc = || async {
        let outcome = tokio::time::timeout(options.timeout * 4, by_rpc(ipc, server)).await;
        outcome.unwrap_or_else(|_| {
            Err(Error::new(ErrorKind::TimedOut, "the server did not finish its list of shares"))
        })
    };
    let shares = match dialect {
        Dialect::Nt1 => match by_rpc().await {
            Err(error) if error.status().is_some() || error.kind() == ErrorKind::Unsupported => {
                by_rap(ipc, options).await
            }
            outcome => outcome,
        },
        _ if dialect.is_smb1() => by_rap(ipc, options).await,
        _ => by_rpc().await,
    };
    let convert = |share: rap::Share| ShareInfo {
        name: share.name.to_string_lossy(),
        kind: match share.kind {
            rap::ShareKind::DISK => ShareKind::Disk,
            rap::ShareKind::PRINTER => ShareKind::Printer,
            rap::ShareKind::PIPES => ShareKind::Pipes,
            _ => ShareKind::Device,
        },
        comment: share.comment.to_string_lossy(),
    };
    Ok(shares?.into_iter().map(convert).collect())
}

pub(crate) async fn call_rap(
    ipc: &Share,
    request: &rap::Request<'_>,
    options: &Options,
) -> Result<rap::Response> {
    let parameters = request.encode(options.code_page).or_error()?;
    let reply = ipc.raw().transaction(&Transaction::new(rap::PIPE).parameters(&parameters)).await?;
    rap::Response::decode(&reply.parameters, reply.data).or_error()
}

async fn by_rap(ipc: &Share, options: &Options) -> Result<Vec<rap::Share>> {
    let response = call_rap(ipc, &rap::Request::share_list(RAP_BUFFER), options).await?;
    check(response.status.0.into())?;
    response.shares(options.code_page).or_error()
}

async fn by_rpc(ipc: &Share, server: &str) -> Result<Vec<rap::Share>> {
    let mut pipe = ipc.open_pipe(srvsvc::PIPE).await.map_err(|error| match error.kind() {
        ErrorKind::NotFound => {
            error.meaning(ErrorKind::Unsupported, "the server has no service that lists shares")
        }
        _ => error,
    })?;
    let association = Association { max_send: FRAGMENT_SIZE, max_receive: FRAGMENT_SIZE, group: 0 };
    let contexts = vec![Context { id: 0, interface: srvsvc::INTERFACE, encodings: vec![Syntax::NDR] }];
    call(&mut pipe, Pdu::whole(1, Body::Bind { association, contexts })).await?;
    let request = ShareEnumRequest {
        server: format!(r"\\{server}").as_str().into(),
        preferred_size: u32::MAX,
        resume: None,
    };
    let body = Body::Request {
        context: 0,
        operation: ShareEnumRequest::OPERATION,
        stub: &request.to_bytes().or_error()?,
    };
    let response = ShareEnumResponse::decode(&call(&mut pipe, Pdu::whole(2, body)).await?).or_error()?;
    check(response.status).map(|()| response.shares)
}

/// Sends one fragment, and joins those of the answer. That to a bind is empty.
async fn call(pipe: &mut Pipe, request: Pdu<'_>) -> Result<Vec<u8>> {
    let mut stream = pipe.transact(&request.encode().or_error()?).await?;
    let mut answer = Vec::new();
    while answer.len() <= LONGEST_ANSWER {
        let Some(fragment) = Pdu::first_in(&stream) else {
            stream.extend(pipe.read().await?);
            continue;
        };
        let (pdu, length) = (Pdu::decode(fragment).or_error()?, fragment.len());
        match pdu.body {
            _ if pdu.call != request.call => return Err(Error::protocol("an RPC answer to another call")),
            Body::Response { stub, .. } => answer.extend_from_slice(stub),
            Body::BindAccepted { verdicts, .. }
                if verdicts.first().is_some_and(|verdict| verdict.result == 0) => {}
            Body::Fault { status, .. } if status != 0 => check(status)?,
            _ => {
                return Err(Error::new(
                    ErrorKind::Unsupported,
                    "the server's share service turned the client down",
                ));
            }
        }
        if pdu.flags.contains(FragmentFlags::LAST) {
            return Ok(answer);
        }
        stream.drain(..length);
    }
    Err(Error::protocol("its list of shares does not end"))
}

/// A list that is only the start of the whole is a failure too.
fn check(status: u32) -> Result<()> {
    match u16::try_from(status).map(rap::Status) {
        Ok(rap::Status::SUCCESS) => Ok(()),
        Ok(rap::Status::ACCESS_DENIED) => {
            Err(Error::new(ErrorKind::PermissionDenied, "this user may not list the shares"))
        }
        Ok(rap::Status::MORE_DATA) => {
            Err(Error::new(ErrorKind::Other, "the server has more shares than it can list at once"))
        }
        _ => Err(Error::new(
            ErrorKind::Other,
            format_args!("the server would not list its shares (error {status:#x})"),
        )),
    }
}
