//! Text files as people save them.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use zeroize::Zeroizing;

/// Far above any configuration, and it ends a read of `/dev/zero`.
const LARGEST: usize = 16 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte order mark, and makes every line end `\n`.
/// The text is wiped when dropped, since it may hold a password.
pub(crate) fn read(path: &Path) -> io::Result<Zeroizing<String>> {
    // Room from the start for any password: a vector that grows leaves copies behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    if File::open(path)?.take(LARGEST as u64 + 1).read_to_end(&mut bytes)? > LARGEST {
        return Err(io::Error::new(ErrorKind::FileTooLarge, "it is larger than 16 MiB"));
    }
    let text = decode(&bytes).map(Zeroizing::new).ok_or_else(|| {
        io::Error::new(ErrorKind::InvalidData, "it is neither UTF-8 nor UTF-16 text; save it as UTF-8")
    })?;
    let text = Zeroizing::new(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n"));
    Ok(Zeroizing::new(text.replace('\r', "\n")))
}

fn decode(bytes: &[u8]) -> Option<String> {
    // Without a mark, UTF-16 shows by the zero half of its first character.
    let unit = match bytes {
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..] => u16::from_be_bytes,
        _ => return str::from_utf8(bytes).ok().map(str::to_owned),
    };
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_back(bytes: &[u8]) -> io::Result<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read(file.path()).map(|text| text.to_string())
    }

    #[test]
    fn every_common_form_reads_like_the_clean_one() {
        for text in ["a=ä\nb", "\u{FEFF}a=ä\r\nb", "a=ä\rb"] {
            let wide = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
            for bytes in [text.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(read_back(&bytes).unwrap(), "a=ä\nb");
            }
        }
    }

    #[test]
    fn what_is_no_text_says_why() {
        assert!(read_back(b"a=\xE4").unwrap_err().to_string().contains("save it as UTF-8"));
        assert_eq!(read(Path::new("/dev/zero")).unwrap_err().kind(), ErrorKind::FileTooLarge);
    }
}
