//! Matching names against a pattern, [MS-FSA] 2.1.4.4.

use semba_nt::{NtStatus, WideString, ensure, upcase};

use super::{LONGEST_NAME, is_any};

const DOT: u16 = b'.' as u16;
const STAR: u16 = b'*' as u16;
const ANY_ONE: u16 = b'?' as u16;
const DOS_STAR: u16 = b'<' as u16;
const DOS_ANY_ONE: u16 = b'>' as u16;
const DOS_DOT: u16 = b'"' as u16;

/// One name with wildcards. Letter case is ignored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(WideString);

impl Pattern {
    /// An empty pattern matches everything.
    pub fn new(text: &[u16]) -> Result<Self, NtStatus> {
        let is_forbidden = |&unit: &u16| unit < 0x20 || is_any(unit, b"/:\\|");
        ensure(text.len() <= LONGEST_NAME && !text.iter().any(is_forbidden), NtStatus::OBJECT_NAME_INVALID)?;
        Ok(Self(if matches!(text, [] | [STAR, DOT, STAR]) { "*".into() } else { text.into() }))
    }

    /// A pattern as DOS means it, where `?` may match nothing and `*.` a name without a dot,
    /// [MS-CIFS] 2.2.1.1.3.
    pub fn dos(text: &[u16]) -> Result<Self, NtStatus> {
        let translate = |(index, &unit): (usize, &u16)| match (unit, text.get(index + 1).copied()) {
            (ANY_ONE, _) => DOS_ANY_ONE,
            (DOT, Some(ANY_ONE | STAR)) => DOS_DOT,
            (DOT, None) if text.iter().any(|&unit| unit != DOT) => DOS_DOT,
            (STAR, Some(DOT)) => DOS_STAR,
            _ => unit,
        };
        Self::new(&text.iter().enumerate().map(translate).collect::<Vec<_>>())
    }

    /// The one name that it stands for, if it has no wildcard.
    pub fn literal(&self) -> Option<&WideString> {
        (!self.0.iter().any(|&unit| is_any(unit, b"*?<>\""))).then_some(&self.0)
    }

    pub fn matches_all(&self) -> bool {
        *self.0 == [STAR]
    }

    /// Follows every reading of the pattern at once, so no pattern takes more than its length times that of
    /// the name.
    pub fn matches(&self, name: &[u16]) -> bool {
        let pattern = &*self.0;
        let last_dot = name.iter().rposition(|&unit| unit == DOT);
        let mut reached = [false; LONGEST_NAME + 1];
        reached[0] = true;
        for index in 0..=name.len() {
            let unit = name.get(index).copied();
            let mut next = [false; LONGEST_NAME + 1];
            for (place, &wanted) in pattern.iter().enumerate() {
                if !reached[place] {
                    continue;
                }
                let (matches_nothing, takes_and_stays, takes_and_ends) = match wanted {
                    STAR => (true, true, false),
                    DOS_STAR => (true, Some(index) != last_dot, true),
                    ANY_ONE => (false, false, true),
                    DOS_ANY_ONE => {
                        let at_stop = matches!(unit, None | Some(DOT));
                        (at_stop, false, !at_stop)
                    }
                    DOS_DOT => (unit.is_none(), false, unit == Some(DOT)),
                    _ => (false, false, unit.map(upcase) == Some(upcase(wanted))),
                };
                reached[place + 1] |= matches_nothing;
                next[place] |= takes_and_stays;
                next[place + 1] |= takes_and_ends;
            }
            if unit.is_some() {
                reached = next;
            }
        }
        reached[pattern.len()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matching(pattern: Result<Pattern, NtStatus>) -> Vec<&'static str> {
        let pattern = pattern.unwrap();
        ["A", "AB.C", "ABCDEFG.HI", "a.b.c"]
            .into_iter()
            .filter(|name| pattern.matches(&WideString::from(*name)))
            .collect()
    }

    #[test]
    fn windows_patterns() {
        let nt = |text: &str| matching(Pattern::new(&WideString::from(text)));
        assert_eq!(nt("*.*").len(), 4);
        assert_eq!(nt("*.c"), ["AB.C", "a.b.c"]);
        assert_eq!(nt("??.?"), ["AB.C"]);
        assert_eq!(nt("<"), ["A"]);
        assert_eq!(nt("<.c"), ["AB.C", "a.b.c"]);
        assert_eq!(nt(&"*a".repeat(100)), [""; 0]);
    }

    #[test]
    fn dos_patterns() {
        let dos = |text: &str| matching(Pattern::dos(&WideString::from(text)));
        assert_eq!(dos("???????.??"), ["A", "AB.C", "ABCDEFG.HI"]);
        assert_eq!(dos("*.*").len(), 4);
        assert_eq!(dos("*."), ["A"]);
    }
}
