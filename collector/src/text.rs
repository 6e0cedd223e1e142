//! Text that comes from outside: targets' names and users' files.

use std::{borrow::Cow, fmt::Write as _};

use anyhow::{Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Writes each byte that is not UTF-8 as `\xNN`, so that different names stay different.
pub fn from_bytes(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// The text before the first NUL.
pub fn from_c_string(bytes: &[u8]) -> String {
    from_bytes(bytes.split(|&byte| byte == 0).next().unwrap_or_default())
}

/// Control characters, and those that reorder text.
pub fn is_obeyed(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes whatever a terminal would obey.
pub fn printable(text: &str) -> Cow<'_, str> {
    escape_where(text, is_obeyed)
}

pub fn escape_where(text: &str, is_obeyed: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&is_obeyed) {
        return text.into();
    }
    let mut escaped = String::new();
    for c in text.chars() {
        match c {
            '\n' | '\r' | '\t' | '\u{80}'.. if is_obeyed(c) => escaped.extend(c.escape_default()),
            _ if is_obeyed(c) => _ = write!(escaped, "\\x{:02x}", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    escaped.into()
}

/// Decodes a file that a user wrote: UTF-8 or UTF-16, with any line ending.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        // Neither SQL nor TOML holds a NUL, so one marks the high byte of a UTF-16 unit.
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if let Some(line) = text.lines().position(|line| damaged && line.contains('\u{fffd}')) {
        bail!("line {} is not {} text; save it as UTF-8", line + 1, encoding.name());
    }
    if let Some(line) = text.lines().position(|line| line.contains('\0')) {
        bail!("line {} has a NUL (U+0000); remove it", line + 1);
    }
    Ok(text)
}

/// Names the first character that only looks like one of ASCII's, or like none, and says what to do.
pub fn lookalike(text: &str) -> Option<String> {
    text.chars().find_map(|c| {
        let (name, remedy) = match c {
            '\u{2018}'..='\u{201b}' => ("a curly quote", "write ' in its place"),
            '\u{201c}'..='\u{201f}' => ("a curly quote", "write \" in its place"),
            '\u{b4}' | '\u{2032}' | '\u{2033}' | '\u{ab}' | '\u{bb}' => {
                ("a typographic quote", "write ' in its place")
            }
            '\u{a0}' | '\u{2007}' | '\u{202f}' => {
                ("a no-break space", "write a plain space in its place")
            }
            '\u{2000}'..='\u{200a}' | '\u{3000}' => {
                ("a typographic space", "write a plain space in its place")
            }
            '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "write - in its place"),
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
                ("an invisible character", "remove it")
            }
            _ => return None,
        };
        Some(format!("{name} (U+{:04X}); {remedy}", u32::from(c)))
    })
}

/// The candidates in order of their likeness to `wrong`.
pub fn nearest<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    // The comparison is quadratic, and both sides may come from outside.
    let shortened = |text: &str| text[..text.floor_char_boundary(128)].to_lowercase();
    let wrong = shortened(wrong);
    let likeness = |candidate: &str| {
        let candidate = shortened(candidate);
        strsim::sorensen_dice(&wrong, &candidate)
            + strsim::normalized_damerau_levenshtein(&wrong, &candidate)
    };
    let mut scored: Vec<_> = candidates.into_iter().map(|name| (likeness(name), name)).collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0));
    scored.into_iter().map(|(_, name)| name).collect()
}

/// `; did you mean x?`, to end an error with.
pub fn suggestion<'a>(wrong: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let best = nearest(wrong, candidates).into_iter().next();
    best.map(|name| format!("; did you mean {name}?")).unwrap_or_default()
}

/// `worker-*` for `worker-12`, which gives the threads of a pool one name.
pub fn without_numbers(name: &str) -> String {
    let mut marked: Vec<_> =
        name.chars().map(|c| if c.is_ascii_digit() { '*' } else { c }).collect();
    marked.dedup_by(|a, b| *a == '*' && *b == '*');
    marked.into_iter().collect()
}

/// Quotes a string for SQL.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_drive_the_terminal() {
        let name = from_bytes(b"a\x1b[2J\n\xff\xc2\x9b\xe2\x80\xae\xc3\xa9");
        assert_eq!(printable(&name), r"a\x1b[2J\n\xff\u{9b}\u{202e}é");
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a = 1\r\nb = '\xe9'\r\n").unwrap_err();
        assert_eq!(error.to_string(), "line 2 is not UTF-8 text; save it as UTF-8");
    }
}
