//! The report as text, with its columns in line from one section to the next.

use std::{
    fmt::Write as _,
    iter::{once, repeat},
};

use unicode_width::UnicodeWidthStr as _;

use super::{
    columns::{Column, Plan, plan},
    lines::{Line, Part, Report},
};
use crate::{
    cli::{
        classes::Section,
        findings,
        render::{keep_end, plural},
        states,
    },
    model::Finding,
    text::printable,
    units::{Picos, grouped},
};

const CELL: usize = 9;
const NARROWEST_NAME: usize = 24;
const INDENT: &str = "  ";

struct Layout {
    text: String,
    width: usize,
    name_width: usize,
    count_width: usize,
    /// Of the first cell, where the count of sleeps goes.
    first_width: usize,
    color: bool,
    /// The threads' time, if it was counted.
    traced: Option<Picos>,
}

/// Each with its indent.
fn with_its_parts(line: &Line) -> impl Iterator<Item = (&'static str, &Line)> {
    once(("", line)).chain(line.parts.iter().map(|it| (INDENT, it)))
}

fn is_loss(part: &Part) -> bool {
    matches!(part.section, Section::Gaps | Section::Lost)
}

pub(super) fn text(report: &Report, width: usize, color: bool) -> String {
    let tabular = || report.parts.iter().filter(|part| !is_loss(part)).flat_map(|it| &it.lines);
    let longest = tabular().map(|line| INDENT.len() + line.name.width()).max().unwrap_or(0);
    let most = tabular().filter_map(|line| line.count).max().unwrap_or(0);
    let count_width = 2 + grouped(most).len().max("samples".len());
    let most_slept = tabular().filter_map(|line| line.slept).max().unwrap_or(0);
    let first_width = CELL.max(1 + grouped(most_slept).len());
    // The widest row has seven numbers after its count.
    let numbers = count_width + first_width + 6 * CELL;
    let name_width = longest.min(width.saturating_sub(numbers)).max(NARROWEST_NAME);
    let traced = report.load.map(|it| it.states.traced());
    let mut layout = Layout {
        text: String::new(),
        width: width.max(60),
        name_width,
        count_width,
        first_width,
        color,
        traced,
    };
    layout.opening(report);
    report.findings.iter().for_each(|it| layout.findings(it));
    if report.parts.iter().all(|part| part.lines.is_empty()) {
        layout.text.push_str("\nNo waits were recorded.\n");
    }
    for part in report.parts.iter().filter(|part| !part.lines.is_empty()) {
        layout.text.push('\n');
        match part.section {
            Section::Deadlock => layout.deadlock(part),
            Section::Gaps => layout.gaps(part),
            Section::Lost => layout.losses(part),
            _ => layout.table(part),
        }
    }
    let lost = report.parts.iter().any(|part| is_loss(part) && !part.lines.is_empty());
    let mut notes = report.notes.clone();
    notes.extend((!lost).then(|| "Nothing was lost.".to_owned()));
    if !notes.is_empty() {
        layout.text.push('\n');
        layout.paragraph("", &notes.join(" "));
    }
    layout.text
}

impl Layout {
    fn heading(&mut self, heading: &str) {
        let (on, off) = if self.color { ("\x1b[1m", "\x1b[0m") } else { ("", "") };
        let _ = writeln!(self.text, "{on}{heading}{off}");
    }

    fn opening(&mut self, report: &Report) {
        let title = format!("waitscope: {}", printable(&report.title));
        match report.load.as_ref().map(states::line) {
            None => self.heading(&title),
            Some(line) if title.width() + 2 + line.len() <= self.width => {
                self.heading(&format!("{title}: {line}"));
            }
            Some(line) => {
                self.heading(&format!("{title}:"));
                self.paragraph("", &line);
            }
        }
    }

    fn findings(&mut self, all: &[Finding]) {
        let mut lines = findings::paragraphs(all, self.width.min(100), 5).concat();
        lines.extend(all.is_empty().then(|| findings::NONE.to_owned()));
        let _ = writeln!(self.text, "\n{}", lines.join("\n"));
    }

    fn paragraph(&mut self, indent: &str, text: &str) {
        let options = textwrap::Options::new(self.width.min(100))
            .initial_indent(indent)
            .subsequent_indent(indent);
        let _ = writeln!(self.text, "{}", textwrap::fill(&printable(text), options));
    }

    fn row(&self, name: &str, count: &str, cells: &[String], last: &str) -> String {
        let padding = " ".repeat(self.name_width.saturating_sub(name.width()));
        let mut row = format!("{name}{padding}{count:>width$}", width = self.count_width);
        for (cell, width) in cells.iter().zip(once(self.first_width).chain(repeat(CELL))) {
            let _ = write!(row, "{cell:>width$}");
        }
        let room = self.width.saturating_sub(row.width() + 2);
        format!("{row}  {}", keep_end(last, room)).trim_end().to_owned()
    }

    fn table(&mut self, part: &Part) {
        let Plan { title, count, mut columns, last } = plan(part.section, self.width >= 110);
        columns.retain(|it| self.traced.is_some() || !it.needs_scheduler());
        let taken = self.name_width + self.count_width + self.first_width;
        columns.truncate((self.width + CELL).saturating_sub(taken) / CELL);
        let blocked = part.section == Section::Blocked;
        let heading =
            |it: &Column| if blocked && *it == Column::Total { "for" } else { it.heading() };
        let headings: Vec<_> = columns.iter().map(|it| heading(it).to_owned()).collect();
        self.heading(&self.row(title, count, &headings, last));

        let all_time =
            self.traced.unwrap_or_else(|| part.lines.iter().filter_map(Line::time).sum());
        for (indent, line) in part.lines.iter().flat_map(with_its_parts) {
            let name = printable(&line.name);
            let name = keep_end(&format!("{indent}{name}"), self.name_width - INDENT.len());
            // A state has no waits, and a part of a class has only their count and time.
            let unknown = match (blocked, line.count) {
                (true, _) => "unknown",
                (_, Some(_)) if indent.is_empty() => "-",
                _ => "",
            };
            let cell = |it: &Column| it.cell(line, all_time).unwrap_or_else(|| unknown.into());
            let row = self.row(
                &format!("{INDENT}{name}"),
                &line.count.map(grouped).unwrap_or_default(),
                &columns.iter().map(cell).collect::<Vec<_>>(),
                &printable(line.detail.as_deref().unwrap_or_default()),
            );
            let _ = writeln!(self.text, "{row}");
        }
        if part.more > 0 {
            let _ = writeln!(self.text, "{INDENT}and {} more", grouped(part.more as u64));
        }
    }

    fn deadlock(&mut self, part: &Part) {
        self.heading(&format!("DEADLOCK of {}", plural(part.lines.len() as u64, "thread")));
        for (at, Line { name, total, detail, .. }) in part.lines.iter().enumerate() {
            let time = total.map(|picos| format!(" (for {picos})")).unwrap_or_default();
            let (lead, last) = (if at == 0 { "╭─▶" } else { "│  " }, at + 1 == part.lines.len());
            let _ = writeln!(self.text, "{INDENT}{lead} {}", printable(name));
            let detail = printable(detail.as_deref().unwrap_or_default());
            let _ = writeln!(
                self.text,
                "{INDENT}{} waits for {detail}{time}",
                if last { "╰────" } else { "│    " }
            );
        }
    }

    fn gaps(&mut self, part: &Part) {
        self.heading("Gaps: these uprobes did not see every call whole");
        for Line { name, count, detail, .. } in &part.lines {
            let calls = count.map(|it| format!(", {}", plural(it, "call"))).unwrap_or_default();
            self.paragraph(
                INDENT,
                &format!("{name}{calls}. {}.", detail.as_deref().unwrap_or_default()),
            );
        }
        if part.more > 0 {
            self.paragraph(
                INDENT,
                &format!("And {} more, in probe_gaps.", grouped(part.more as u64)),
            );
        }
    }

    fn losses(&mut self, part: &Part) {
        self.heading("Lost: some detail above is missing");
        for Line { name, count, detail, .. } in &part.lines {
            let count = grouped(count.unwrap_or(0));
            self.paragraph(
                INDENT,
                &format!("{name} = {count}. {}.", detail.as_deref().unwrap_or("See the manual")),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Load, Totals};

    #[test]
    fn millions_of_sleeps_stay_apart_from_the_count_and_under_their_heading() {
        let totals = Totals { count: 41_024_790, slept: Some(41_024_789), ..Totals::default() };
        let report = Report {
            title: String::new(),
            load: Some(Load::default()),
            findings: None,
            parts: vec![Part::top(Section::Classes, [Line::new("locks", totals, None)], 1)],
            notes: Vec::new(),
        };
        let text = text(&report, 80, false);
        let table = Vec::from_iter(text.lines().skip_while(|it| !it.starts_with("Where")).take(2));
        assert!(table[1].contains(" 41,024,790 41,024,789 "), "{text}");
        assert_eq!(table[0].find("ept"), table[1].find("789"), "{text}");
        assert!(table.iter().all(|it| it.len() <= 80), "{text}");
    }
}
