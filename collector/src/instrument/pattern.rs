//! SQL `LIKE` patterns, which ignore letter case.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Part {
    Many,
    One,
    Literal(char),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub struct Pattern(Vec<Part>);

impl Pattern {
    /// `%` and `_` are wild, unless a backslash comes first.
    pub fn like(text: &str) -> Self {
        Self::parse(text, &['%'])
    }

    /// As on the command line, where `*` works as `%`.
    pub fn glob(text: &str) -> Self {
        Self::parse(text, &['%', '*'])
    }

    pub fn exact(name: &str) -> Self {
        Self(name.chars().map(Part::Literal).collect())
    }

    fn parse(text: &str, many: &[char]) -> Self {
        let mut chars = text.chars();
        let mut parts = Vec::new();
        while let Some(c) = chars.next() {
            parts.push(match c {
                '\\' => Part::Literal(chars.next().unwrap_or('\\')),
                '_' => Part::One,
                _ if many.contains(&c) => Part::Many,
                _ => Part::Literal(c),
            });
        }
        Self(parts)
    }

    pub fn matches(&self, text: &str) -> bool {
        let (mut parts, mut text) = (self.0.as_slice(), text.chars());
        // Only the latest `%` need ever take more, which keeps the time polynomial.
        let mut retry = None;
        loop {
            if let [Part::Many, rest @ ..] = parts {
                parts = rest;
                retry = Some((rest, text.clone()));
                continue;
            }
            match (parts.split_first(), text.next()) {
                (None, None) => return true,
                (Some(_), None) => return false,
                (Some((part, rest)), Some(c)) if part.accepts(c) => parts = rest,
                _ => {
                    let Some((rest, from)) = &mut retry else { return false };
                    from.next();
                    (parts, text) = (rest, from.clone());
                }
            }
        }
    }

    /// Whether it matches some text that is `prefix` and more.
    pub fn reaches(&self, prefix: &str) -> bool {
        let mut parts = self.0.iter();
        for c in prefix.chars() {
            match parts.next() {
                Some(Part::Many) => return true,
                Some(part) if part.accepts(c) => {}
                _ => return false,
            }
        }
        parts.next().is_some()
    }

    /// Whether it is sure to match all text that begins with `prefix`.
    pub fn covers(&self, prefix: &str) -> bool {
        self.0.last() == Some(&Part::Many) && self.matches(prefix)
    }
}

impl Part {
    fn accepts(self, c: char) -> bool {
        match self {
            Self::Literal(own) => own == c || own.to_lowercase().eq(c.to_lowercase()),
            Self::One | Self::Many => true,
        }
    }
}

/// In `LIKE` syntax.
impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|part| match part {
            Part::Many => f.write_str("%"),
            Part::One => f.write_str("_"),
            Part::Literal(c @ ('%' | '_' | '\\')) => write!(f, "\\{c}"),
            Part::Literal(c) => write!(f, "{c}"),
        })
    }
}

impl From<String> for Pattern {
    fn from(text: String) -> Self {
        Self::like(&text)
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.to_string()
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_star_is_wild_only_on_the_command_line() {
        assert!(Pattern::glob("WAIT/io/*").matches("wait/io/file/os/regular"));
        assert!(!Pattern::like("wait/io/*").matches("wait/io/file/os/regular"));
        assert!(!Pattern::like(r"a\_b").matches("axb"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4000, ..Default::default() })]

        #[test]
        fn agrees_with_sqlite(pattern in "[aB/%_]{0,7}", text in "[Ab/%]{0,7}") {
            let database = rusqlite::Connection::open_in_memory().unwrap();
            let expected: bool =
                database.query_row("SELECT ? LIKE ?", [&text, &pattern], |row| row.get(0)).unwrap();
            prop_assert_eq!(Pattern::like(&pattern).matches(&text), expected);
        }

        #[test]
        fn prefix_tests_never_mislead(pattern in "[ab%_]{0,5}", prefix in "[ab]{0,3}", rest in "[ab]{1,3}") {
            let pattern = Pattern::like(&pattern);
            let matches = pattern.matches(&format!("{prefix}{rest}"));
            prop_assert!(!matches || pattern.reaches(&prefix));
            prop_assert!(matches || !pattern.covers(&prefix));
        }

        #[test]
        fn survives_printing(text in r"[a%_*\\é]{0,8}") {
            let pattern = Pattern::glob(&text);
            prop_assert_eq!(Pattern::like(&pattern.to_string()), pattern);
        }
    }
}
