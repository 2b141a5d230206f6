//! Credentials in the format of mount.cifs: lines of `username=`, `password=` and `domain=`.

use std::path::Path;

use semba_client::Credentials;

use super::problem::{At, Problem, Result};
use crate::text_file;

pub(super) fn read(path: &Path) -> Result<Credentials> {
    parse(&text_file::read(path).at(path.display())?).map_err(|cause| Problem::item(path.display(), cause))
}

/// No error quotes a line, since any may be the password.
fn parse(text: &str) -> Result<Credentials, String> {
    let (mut user, mut password, mut domain) = (None, None, None);
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.trim_start_matches([' ', '\t']);
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let (key, value) = line
            .split_once('=')
            .ok_or_else(|| format!("line {number} has no =; write username=NAME and password=PASSWORD"))?;
        if let Some(hidden) = line.chars().find(|character| is_invisible(*character)) {
            return Err(format!(
                "line {number} holds the invisible character U+{:04X}; delete it",
                u32::from(hidden)
            ));
        }
        let (field, value) = match key.trim().to_ascii_lowercase().as_str() {
            "username" | "user" => (&mut user, value.trim()),
            "domain" | "dom" | "workgroup" => (&mut domain, value.trim()),
            "password" | "pass" => (&mut password, value),
            // What mount.cifs falls back on while a password is being changed.
            "password2" | "pass2" => continue,
            _ => {
                return Err(format!(
                    "line {number} has an unknown key; the keys are username, password and domain"
                ));
            }
        };
        // `password = secret` is how smbclient writes the same file.
        let value = if key.ends_with(' ') { value.strip_prefix(' ').unwrap_or(value) } else { value };
        if field.replace(value).is_some() {
            return Err(format!("line {number} repeats a key; keep one of the two"));
        }
    }
    if user.is_none() && password.is_none() {
        return Err("it has neither username= nor password=".to_owned());
    }
    let mut credentials = Credentials::new(user.unwrap_or_default());
    if let Some(domain) = domain {
        credentials = credentials.with_domain(domain);
    }
    Ok(match password {
        Some(password) => credentials.with_password(password),
        None => credentials,
    })
}

fn is_invisible(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200B}' | '\u{200E}' | '\u{200F}' | '\u{2060}' | '\u{FEFF}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_keeps_its_spaces_and_signs() {
        let expected = Credentials::new("ann").with_domain("HOME").with_password(" a=b #c ");
        for text in [
            "username=ann\npassword= a=b #c \ndomain=HOME",
            "# mine\n\n User = HOME\\ann \nPASS =  a=b #c \n",
        ] {
            assert_eq!(parse(text), Ok(expected.clone()));
        }
    }

    #[test]
    fn a_bad_line_is_named_and_never_quoted() {
        for (line, words) in [
            ("secret", "has no ="),
            ("secret=1", "unknown key"),
            ("password=secret\t", "U+0009"),
            ("password=\u{200B}secret", "U+200B"),
            ("user=secret", "repeats"),
        ] {
            let error = parse(&format!("username=ann\n{line}")).unwrap_err();
            assert!(
                error.starts_with("line 2") && error.contains(words) && !error.contains("secret"),
                "{error}"
            );
        }
        assert!(parse("\n").is_err());
    }
}
