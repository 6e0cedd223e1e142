//! The shape of a statement: its text with the literals taken out.

use sha2::{Digest as _, Sha256};

#[derive(Debug, PartialEq, Eq)]
pub struct Digest {
    pub text: String,
    /// SHA-256 of the text in lower case, in hexadecimal.
    pub hash: String,
}

/// The length of what begins with a quote. The text may have been cut within it.
fn quoted_len(text: &str, quote: char) -> usize {
    let mut chars = text.char_indices().skip(1).peekable();
    while let Some((at, c)) = chars.next() {
        if c == '\\' && quote != '`' {
            chars.next();
        } else if c == quote && chars.next_if(|&(_, next)| next == quote).is_none() {
            return at + 1;
        }
    }
    text.len()
}

fn number_len(text: &str) -> usize {
    let mut last = ' ';
    let hexadecimal = text.starts_with("0x");
    let in_number = |&(_, c): &(usize, char)| {
        let exponent_sign = matches!(c, '+' | '-') && matches!(last, 'e' | 'E') && !hexadecimal;
        last = c;
        c.is_ascii_alphanumeric() || c == '.' || exponent_sign
    };
    text.char_indices().take_while(in_number).count()
}

/// The first token, as the digest has it, and its length.
fn next_token(text: &str, first: char) -> (Option<&str>, usize) {
    let run = |test: fn(char) -> bool| text.find(|c| !test(c)).unwrap_or(text.len());
    let through = |end: &str| text[2..].find(end).map_or(text.len(), |at| 2 + at + end.len());
    let in_word = |c: char| c.is_alphanumeric() || matches!(c, '_' | '$' | '@');
    let kept = |len| (Some(&text[..len]), len);
    match first {
        '\'' | '"' => (Some("?"), quoted_len(text, first)),
        '`' => kept(quoted_len(text, first)),
        '0'..='9' => (Some("?"), number_len(text)),
        _ if text.starts_with("-- ") => (None, through("\n")),
        _ if text.starts_with("/*") => (None, through("*/")),
        _ if first.is_whitespace() => (None, run(char::is_whitespace)),
        _ if in_word(first) => kept(run(in_word)),
        '<' | '>' | '=' | '!' => kept(run(|c| matches!(c, '<' | '>' | '=' | '!'))),
        _ => kept(first.len_utf8()),
    }
}

impl Digest {
    pub fn of(mut text: &str) -> Self {
        let mut tokens: Vec<&str> = Vec::new();
        while let Some(first) = text.chars().next() {
            let (token, len) = next_token(text, first);
            tokens.extend(token);
            text = &text[len..];
            // A sign is a part of its number, and lists of any length have one shape.
            let (drop, put): (usize, &[&str]) = match tokens[..] {
                [.., "(" | "," | "=" | "<" | ">" | "<=" | ">=" | "<>" | "!=", "-" | "+", "?"] => {
                    (2, &["?"])
                }
                _ => (0, &[]),
            };
            replace_end(&mut tokens, drop, put);
            let (drop, put): (usize, &[&str]) = match tokens[..] {
                [.., "(", "?" | "...", ",", "?"] => (3, &["..."]),
                [.., "(", "?", ")"]
                    if tokens.len() > 3 && is_list_keyword(tokens[tokens.len() - 4]) =>
                {
                    (3, &["(...)"])
                }
                [.., "(", "...", ")"] => (3, &["(...)"]),
                _ => (0, &[]),
            };
            replace_end(&mut tokens, drop, put);
            if tokens.ends_with(&["(...)", ",", "(...)"]) {
                replace_end(&mut tokens, 2, &[]);
            }
        }
        tokens.pop_if(|last| *last == ";");
        let text = tokens.join(" ");
        let hash = Sha256::digest(text.to_lowercase());
        let digits = hash.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        Self { hash: digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect(), text }
    }
}

fn is_list_keyword(token: &str) -> bool {
    ["IN", "VALUES", ","].iter().any(|keyword| keyword.eq_ignore_ascii_case(token))
}

fn replace_end<'a>(tokens: &mut Vec<&'a str>, drop: usize, put: &[&'a str]) {
    tokens.truncate(tokens.len() - drop);
    tokens.extend(put);
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn literals_go_and_names_stay() {
        for (text, shape) in [
            (
                "SELECT c FROM t1 WHERE id=42 AND s = 'it''s \\' 7';",
                "SELECT c FROM t1 WHERE id = ? AND s = ?",
            ),
            (
                "select /* why */ `a 1`, f(1) from t where x <= -1.5e-3 - 2",
                "select `a 1` , f ( ? ) from t where x <= ? - ?",
            ),
            ("x IN (1) OR y IN (1, -2, \"c\")", "x IN (...) OR y IN (...)"),
            (
                "INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'cut sho",
                "INSERT INTO t VALUES (...) , ( ...",
            ),
        ] {
            assert_eq!(Digest::of(text).text, shape);
        }
        assert_eq!(Digest::of("select 1").hash, Digest::of("SELECT\n 22").hash);
        assert_ne!(Digest::of("select a").hash, Digest::of("select b").hash);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), cases: 4000, ..Default::default() })]

        #[test]
        fn a_string_leaves_no_trace(before in "[a1(),=é*. ]{0,8}", secret in "[x-z ]{0,6}", after in r#"[ a1'"`\\/*é-]{0,8}"#) {
            let digest = |secret: &str| Digest::of(&format!("{before}'{secret}' {after}"));
            prop_assert_eq!(digest(&secret), digest(""));
        }
    }
}
