//! What a login takes from outside the program.

use std::time::SystemTime;

use semba_auth::{Entropy, Key};

use crate::{Error, ErrorKind, Result};

pub(crate) fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| {
        Error::new(ErrorKind::Other, format_args!("the system gives no random bytes: {error}"))
    })?;
    Ok(bytes)
}

pub(crate) fn for_login() -> Result<Entropy> {
    Ok(Entropy {
        now: SystemTime::now().into(),
        client_challenge: random()?,
        session_key: Key::new(random()?),
    })
}
