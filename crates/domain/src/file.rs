//! The files that users supply.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use semba_auth::kerberos::{Cache, Keytab};
use zeroize::Zeroizing;

use crate::{Error, ErrorKind, Result};

/// Far above any of these files, and it ends a read of `/dev/zero`.
const LARGEST: usize = 16 << 20;

pub(crate) fn read(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    // Room from the start for most: a vector that grows leaves copies behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(64 << 10));
    if File::open(path)?.take(LARGEST as u64 + 1).read_to_end(&mut bytes)? > LARGEST {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it is larger than 16 MiB"));
    }
    Ok(bytes)
}

fn unusable(kind: &str, path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Input, format_args!("cannot use the {kind} {}: {cause}", path.display()))
}

/// One that has an AES key.
pub fn read_keytab(path: &Path) -> Result<Keytab> {
    let bytes = read(path).map_err(|cause| unusable("keytab", path, cause))?;
    let keytab = Keytab::decode(&bytes).map_err(|cause| unusable("keytab", path, cause))?;
    if keytab.entries.is_empty() {
        return Err(unusable("keytab", path, "it has no AES key; export aes256-cts-hmac-sha1-96 keys to it"));
    }
    Ok(keytab)
}

/// `name` is a path, or starts with a type as in `KRB5CCNAME`.
pub(crate) fn read_cache(name: &str) -> Result<Cache> {
    let path = cache_path(name)?;
    let bytes = read(&path).map_err(|cause| match cause.kind() {
        io::ErrorKind::NotFound => Error::new(
            ErrorKind::Denied,
            format_args!("there is no ticket cache {}; run kinit", path.display()),
        ),
        _ => unusable("ticket cache", &path, cause),
    })?;
    Cache::decode(&bytes).map_err(|cause| unusable("ticket cache", &path, format_args!("{cause}; run kinit")))
}

fn cache_path(name: &str) -> Result<PathBuf> {
    match name.split_once(':') {
        Some(("FILE", path)) => Ok(path.into()),
        Some(("DIR", rest)) => {
            Ok(rest.strip_prefix(':').map_or_else(|| primary_in(Path::new(rest)), PathBuf::from))
        }
        // One letter is a drive.
        Some((kind, _)) if kind.len() > 1 && kind.bytes().all(|byte| byte.is_ascii_uppercase()) => {
            Err(Error::new(
                ErrorKind::Input,
                format_args!(
                    "the ticket cache is of the type {kind}, and semba reads only FILE and DIR; \
                 set KRB5CCNAME=FILE:/some/path, and run kinit"
                ),
            ))
        }
        _ => Ok(name.into()),
    }
}

fn primary_in(collection: &Path) -> PathBuf {
    let named =
        read(&collection.join("primary")).map(|name| String::from_utf8_lossy(&name).trim().to_owned());
    collection.join(named.unwrap_or_else(|_| "tkt".to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn caches_are_named_as_in_krb5ccname() {
        let folder = tempfile::tempdir().unwrap();
        let collection = format!("DIR:{}", folder.path().display());
        assert_eq!(cache_path(&collection).unwrap(), folder.path().join("tkt"));
        std::fs::write(folder.path().join("primary"), "tktAbc\n").unwrap();
        assert_eq!(cache_path(&collection).unwrap(), folder.path().join("tktAbc"));
        for (name, path) in
            [("FILE:/a", "/a"), ("/a:b", "/a:b"), ("DIR::/a/tkt1", "/a/tkt1"), (r"C:\a", r"C:\a")]
        {
            assert_eq!(cache_path(name).unwrap(), Path::new(path));
        }
        assert!(cache_path("KEYRING:persistent:0").unwrap_err().to_string().contains("KRB5CCNAME=FILE:"));
    }
}
