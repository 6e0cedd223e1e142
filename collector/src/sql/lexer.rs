//! Cuts SQL into tokens and statements. SQLite does the parsing.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// White space or a comment.
    Blank,
    /// A keyword, a bare name or a number.
    Word,
    /// In single or double quotes.
    Text,
    Backquoted,
    /// `@@name`
    Variable,
    Symbol,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token<'a> {
    pub class: Class,
    pub text: &'a str,
}

impl Token<'_> {
    /// Whether it is this keyword, name or symbol.
    pub fn is(&self, word: &str) -> bool {
        // A name in backquotes is never punctuation.
        let is_name = word.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
        (self.class != Class::Text && (is_name || self.class != Class::Backquoted))
            && self.unquoted().eq_ignore_ascii_case(word)
    }

    pub fn unquoted(&self) -> String {
        match (self.class, self.text.get(..1)) {
            (Class::Text | Class::Backquoted, Some(quote)) => {
                let inner = &self.text[1..];
                inner.strip_suffix(quote).unwrap_or(inner).replace(&quote.repeat(2), quote)
            }
            _ => self.text.to_owned(),
        }
    }
}

fn quoted_len(text: &str, quote: char) -> usize {
    let mut at = 1;
    while let Some(found) = text[at..].find(quote) {
        at += found + 1;
        if !text[at..].starts_with(quote) {
            return at;
        }
        at += 1;
    }
    text.len()
}

pub fn tokens(mut sql: &str) -> impl Iterator<Item = Token<'_>> {
    std::iter::from_fn(move || {
        let first = sql.chars().next()?;
        let until = |end: &str| sql[1..].find(end).map_or(sql.len(), |at| 1 + at + end.len());
        let run = |test: fn(char) -> bool| sql.find(|c| !test(c)).unwrap_or(sql.len());
        let in_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
        let (class, len) = match first {
            '\'' | '"' => (Class::Text, quoted_len(sql, first)),
            '`' => (Class::Backquoted, quoted_len(sql, first)),
            '#' => (Class::Blank, until("\n")),
            '-' if sql.starts_with("--") => (Class::Blank, until("\n")),
            '/' if sql.starts_with("/*") => {
                (Class::Blank, sql[2..].find("*/").map_or(sql.len(), |at| at + 4))
            }
            '\\' if sql.starts_with("\\G") || sql.starts_with("\\g") => (Class::Symbol, 2),
            '@' if sql.starts_with("@@") => {
                let name = sql[2..].find(|c| !in_word(c) && c != '.');
                (Class::Variable, name.map_or(sql.len(), |len| 2 + len))
            }
            '<' if sql.starts_with("<=>") => (Class::Symbol, 3),
            _ if first.is_whitespace() => (Class::Blank, run(char::is_whitespace)),
            _ if in_word(first) => (Class::Word, run(in_word)),
            _ => (Class::Symbol, first.len_utf8()),
        };
        let (text, rest) = sql.split_at(len);
        sql = rest;
        Some(Token { class, text })
    })
}

#[derive(Debug, PartialEq, Eq)]
pub struct Statement<'a> {
    pub sql: &'a str,
    /// Ended by `\G`.
    pub vertical: bool,
    pub line: usize,
}

pub struct Script<'a> {
    pub statements: Vec<Statement<'a>>,
    /// The last statement has no terminator.
    pub open: bool,
}

impl<'a> Script<'a> {
    pub fn split(sql: &'a str) -> Self {
        let (mut statements, mut start, mut at, mut line) = (Vec::new(), None, 0, 1);
        for token in tokens(sql) {
            if [";", "\\G", "\\g"].contains(&token.text) {
                statements.extend(start.take().map(|(start, line)| Statement {
                    sql: &sql[start..at],
                    vertical: token.text == "\\G",
                    line,
                }));
            } else if token.class != Class::Blank {
                start.get_or_insert((at, line));
            }
            at += token.text.len();
            line += token.text.matches('\n').count();
        }
        statements.extend(start.map(|(at, line)| Statement {
            sql: &sql[at..],
            vertical: false,
            line,
        }));
        Self { statements, open: start.is_some() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_terminator_in_a_string_or_a_comment_ends_nothing() {
        let script =
            Script::split("SELECT 'a;''b' -- it's; so\n;;\n/* ; */ SELECT `;`\\G # ;\nSELECT 3");
        let found: Vec<_> =
            script.statements.iter().map(|it| (it.sql, it.vertical, it.line)).collect();
        let expected = [
            ("SELECT 'a;''b' -- it's; so\n", false, 1),
            ("SELECT `;`", true, 3),
            ("SELECT 3", false, 4),
        ];
        assert_eq!(found, expected);
        assert!(script.open);
        assert!(
            !tokens("`;` `(` `*` `=`")
                .any(|it| [";", "(", "*", "="].iter().any(|sign| it.is(sign)))
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), cases: 4000, ..Default::default() })]

        #[test]
        fn tokens_add_up_to_the_text(sql in r#"[a1 \n'"`#/*\\G;<=>é€-]{0,16}"#) {
            tokens(&sql).for_each(|token| _ = token.unquoted());
            prop_assert_eq!(tokens(&sql).map(|token| token.text).collect::<String>(), sql);
        }
    }
}
