//! The findings, as people read them.

use crate::{model::Finding, text::printable};

pub const SHOWN: usize = 3;
pub const NONE: &str = "No finding: it is idle, or keeps up with ease.";

/// Numbered and wrapped, each within `most_lines`.
pub fn paragraphs(findings: &[Finding], width: usize, most_lines: usize) -> Vec<Vec<String>> {
    let paragraph = |(number, finding): (usize, &Finding)| {
        let lead = format!("{number}. ");
        let options = textwrap::Options::new(width.saturating_sub(1))
            .initial_indent(&lead)
            .subsequent_indent("   ")
            .word_splitter(textwrap::WordSplitter::NoHyphenation);
        let mut lines: Vec<_> = textwrap::wrap(&printable(&finding.summary), options)
            .into_iter()
            .map(String::from)
            .collect();
        if lines.len() > most_lines {
            lines.truncate(most_lines);
            lines.last_mut().into_iter().for_each(|line| line.push('…'));
        }
        lines
    };
    (1..).zip(findings).take(SHOWN).map(paragraph).collect()
}
