//! Every SMB2 message survives encoding and decoding, and protection notices every changed byte.

#![cfg(test)]

use semba_nt::codec::Writer;
use semba_nt::{Dialect, property};
use semba_wire::smb2::*;

/// A test for each body. The closure-like part makes a generated value one that the protocol allows.
macro_rules! survives {
    ($($test:ident: $body:ident $(|$value:ident| $adjust:block)?,)*) => {$(
        #[test]
        fn $test() {
            property::check(|source| {
                let (header, body): (Header, $body) = source.arbitrary()?;
                $(let body = { let mut $value = body; $adjust; $value };)?
                let mut message = Vec::new();
                body.encode(&header, &mut message).unwrap();
                assert_eq!((Header::decode(&message), $body::decode(&message)), (Ok(header), Ok(body)));
                property::damage(&message, |damaged| _ = (compound::split(damaged).count(), $body::decode(damaged)));
                Ok(())
            });
        }
    )*};
}

survives! {
    negotiate_request: NegotiateRequest |request| { request.dialects.push(Revision::SMB_311) },
    negotiate_request_without_contexts: NegotiateRequest |request| { request.contexts = NegotiateContexts::default() },
    negotiate_response: NegotiateResponse |response| { response.dialect = Revision::SMB_311 },
    session_setup_request: SessionSetupRequest |request| { request.security_mode &= SecurityMode::all() },
    session_setup_response: SessionSetupResponse,
    logoff_request: LogoffRequest,
    tree_connect_request: TreeConnectRequest,
    tree_connect_response: TreeConnectResponse,
    tree_disconnect_request: TreeDisconnectRequest,
    create_request: CreateRequest,
    create_response: CreateResponse,
    close_request: CloseRequest,
    close_response: CloseResponse,
    flush_request: FlushRequest,
    read_request: ReadRequest,
    read_response: ReadResponse,
    write_request: WriteRequest,
    write_response: WriteResponse,
    lock_request: LockRequest,
    ioctl_request: IoctlRequest,
    ioctl_response: IoctlResponse,
    cancel_request: CancelRequest,
    echo_request: EchoRequest,
    query_directory_request: QueryDirectoryRequest,
    query_info_request: QueryInfoRequest,
    output_response: OutputResponse,
    set_info_request: SetInfoRequest,
    set_info_response: SetInfoResponse,
    change_notify_request: ChangeNotifyRequest,
    oplock_break: OplockBreak,
    lease_break: LeaseBreak,
    lease_acknowledgement: LeaseAcknowledgement,
    empty_response: EmptyResponse,
    error_response: ErrorResponse,
}

#[test]
fn control_inputs_survive() {
    property::check(|source| {
        let (validate, copy): (ValidateNegotiateRequest, CopyChunkRequest) = source.arbitrary()?;
        let bytes = Writer::collect(|writer| validate.write(writer)).unwrap();
        assert_eq!(ValidateNegotiateRequest::decode(&bytes), Ok(validate));
        let bytes = Writer::collect(|writer| copy.write(writer)).unwrap();
        assert_eq!(CopyChunkRequest::decode(&bytes), Ok(copy));
        Ok(())
    });
}

fn keys(signing: SigningAlgorithm, cipher: Cipher) -> [SessionKeys; 2] {
    let suite = Suite { dialect: Dialect::Smb311, signing, cipher };
    [Role::Client, Role::Server]
        .map(|role| SessionKeys::derive(role, suite, &[7; 16], &PreauthHash::default()).unwrap())
}

fn message_after(room: usize) -> Vec<u8> {
    let mut message = vec![0; room];
    let header = Header::new(Command::Read, SessionId(1), TreeId(2));
    ReadResponse { data: b"semba" }.encode(&header, &mut message).unwrap();
    message
}

fn each_changed_byte(message: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..message.len()).map(|index| {
        let mut changed = message.to_vec();
        changed[index] ^= 1;
        changed
    })
}

#[test]
fn a_signature_covers_every_byte() {
    for algorithm in SigningAlgorithm::PREFERRED {
        let [client, server] = keys(algorithm, Cipher::NONE);
        let mut message = message_after(0);
        client.signer.sign(&mut message).unwrap();
        assert_eq!(server.signer.verify(&mut message), Ok(()));
        for mut changed in each_changed_byte(&message) {
            assert_eq!(server.signer.verify(&mut changed), Err(Tampered), "{algorithm:?}");
        }
    }
}

#[test]
fn encryption_covers_every_byte_and_one_direction() {
    for cipher in Cipher::PREFERRED {
        let [client, server] = keys(SigningAlgorithm::AES_GMAC, cipher).map(|keys| keys.encryption.unwrap());
        let [mut sealed, mut again] = [message_after(TRANSFORM_SIZE), message_after(TRANSFORM_SIZE)];
        client.sealer.seal(SessionId(1), &mut sealed).unwrap();
        client.sealer.seal(SessionId(1), &mut again).unwrap();
        assert_ne!(sealed[TRANSFORM_SIZE..], again[TRANSFORM_SIZE..], "a nonce was used twice");
        assert_eq!(client.opener.open(&mut again), Err(Tampered));
        for mut changed in each_changed_byte(&sealed) {
            assert_eq!(server.opener.open(&mut changed), Err(Tampered), "{cipher:?}");
        }
        assert_eq!(encrypted_session(&sealed), Ok(SessionId(1)));
        server.opener.open(&mut sealed).unwrap();
        assert_eq!(sealed[TRANSFORM_SIZE..], message_after(0));
    }
}
