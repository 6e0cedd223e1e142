//! Rows as a table, one column to a line, CSV or JSON.

use std::fmt::Write as _;

use anyhow::Result;
use comfy_table::{CellAlignment, ContentLineStyle, LineStyle, Table, TableStyle};
use unicode_width::{UnicodeWidthChar as _, UnicodeWidthStr as _};

use super::output::{self, Stream};
use crate::{
    sql::Answer,
    tables::Value,
    text::{is_obeyed, printable},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Vertical,
    Csv,
    Json,
}

pub fn print(answer: &Answer, format: Format) -> Result<()> {
    output::print(&match format {
        Format::Csv | Format::Json if answer.columns.is_empty() => String::new(),
        _ if answer.columns.is_empty() => match answer.matched {
            0 => "OK\n".to_owned(),
            count => format!("OK, {} matched\n", plural(count, "row")),
        },
        Format::Table => Grid::new(answer, |_, value| value.to_string()).boxed(),
        Format::Vertical => Grid::new(answer, |_, value| value.to_string()).vertical(),
        Format::Csv => csv(answer)?,
        Format::Json => json(answer)?,
    })
}

pub fn plural(count: u64, noun: &str) -> String {
    let ending = match count {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", crate::units::grouped(count))
}

/// Cuts from the left, since paths and instruments differ most at their ends.
pub fn keep_end(text: &str, width: usize) -> String {
    if text.width() <= width {
        return text.to_owned();
    }
    let mut used = 1;
    let kept = text.char_indices().rev().take_while(|(_, c)| {
        used += c.width().unwrap_or(0);
        used <= width
    });
    format!("…{}", kept.last().map_or("", |(at, _)| &text[at..]))
}

pub struct GridColumn {
    pub name: String,
    pub numeric: bool,
    pub cells: Vec<String>,
}

impl GridColumn {
    pub fn width(&self) -> usize {
        self.cells.iter().chain([&self.name]).map(|cell| cell.width()).max().unwrap_or(0)
    }
}

/// Cells as text that is safe on a terminal.
pub struct Grid(pub Vec<GridColumn>);

impl Grid {
    /// `show` gets a column's number and a value.
    pub fn new(answer: &Answer, show: impl Fn(usize, &Value) -> String) -> Self {
        let column = |(at, name): (usize, &String)| {
            let values = || answer.rows.iter().map(move |row| row.get(at).unwrap_or(&Value::Null));
            GridColumn {
                name: printable(name).into_owned(),
                numeric: values().any(|it| it.as_number().is_some())
                    && values().all(|it| it.as_text().is_none()),
                cells: values().map(|value| printable(&show(at, value)).into_owned()).collect(),
            }
        };
        Self(answer.columns.iter().enumerate().map(column).collect())
    }

    fn rows(&self) -> impl Iterator<Item = impl Iterator<Item = &String>> {
        let count = self.0.first().map_or(0, |column| column.cells.len());
        (0..count).map(|row| self.0.iter().map(move |column| &column.cells[row]))
    }

    fn table(&self, style: TableStyle, padding: (u16, u16)) -> String {
        let mut table = Table::new();
        table.load_style(style).set_header(self.0.iter().map(|column| &column.name));
        for row in self.rows() {
            table.add_row(row.collect::<Vec<_>>());
        }
        for (column, own) in table.column_iter_mut().zip(&self.0) {
            column.set_padding(padding);
            column.set_cell_alignment(if own.numeric {
                CellAlignment::Right
            } else {
                CellAlignment::Left
            });
        }
        table.trim_fmt() + "\n"
    }

    /// As MySQL's client draws it.
    pub fn boxed(&self) -> String {
        let (rule, sides) =
            (LineStyle::new('+', '-', '+', '+'), ContentLineStyle::new('|', '|', '|'));
        let style = TableStyle::new().top_border(rule).header_lines(sides).header_separator(rule);
        let text = self.table(style.content_lines(sides).bottom_border(rule), (1, 1));
        // With no rows, the last rule would be doubled.
        let lines = if self.rows().next().is_none() { 3 } else { usize::MAX };
        text.split_inclusive('\n').take(lines).collect()
    }

    pub const GAP: usize = 2;

    /// With no lines, and [`Self::GAP`] between columns.
    pub fn plain(&self) -> String {
        self.table(TableStyle::new(), (0, Self::GAP as u16))
    }

    pub fn vertical(&self) -> String {
        let width = self.0.iter().map(|column| column.name.width()).max().unwrap_or(0);
        let (mut text, stars) = (String::new(), "*".repeat(27));
        for (number, row) in (1..).zip(self.rows()) {
            let _ = writeln!(text, "{stars} {number}. row {stars}");
            for (column, cell) in self.0.iter().zip(row) {
                let _ = writeln!(text, "{:>width$}: {cell}", column.name);
            }
        }
        text
    }
}

fn csv(answer: &Answer) -> Result<String> {
    let terminal = Stream::Out.is_terminal();
    let text = |text: &str| {
        // A spreadsheet would run it as a formula.
        let guard = if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { "'" } else { "" };
        format!("{guard}{}", if terminal { printable(text) } else { text.into() })
    };
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(answer.columns.iter().map(|name| text(name)))?;
    for row in &answer.rows {
        writer.write_record(row.iter().map(|value| match value {
            Value::Null => String::new(),
            Value::Text(own) => text(own),
            number => number.to_string(),
        }))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// JSON itself escapes only the controls below the space.
pub fn inert_json(line: String) -> String {
    let escape = |c: char| if is_obeyed(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    if line.contains(is_obeyed) { line.chars().map(escape).collect() } else { line }
}

fn json(answer: &Answer) -> Result<String> {
    // A join can give two columns one name, and an object would keep only the last.
    let mut keys: Vec<String> = Vec::new();
    for name in &answer.columns {
        let mut candidates =
            [name.clone()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
        keys.extend(candidates.find(|key| !keys.contains(key)));
    }
    let mut lines = Vec::new();
    for row in &answer.rows {
        let fields = keys
            .iter()
            .zip(row)
            .map(|(key, value)| Ok((key.clone(), serde_json::to_value(value)?)));
        lines.push(inert_json(serde_json::to_string(
            &fields.collect::<Result<serde_json::Map<_, _>>>()?,
        )?));
    }
    Ok(if lines.is_empty() { "[]\n".to_owned() } else { format!("[\n{}\n]\n", lines.join(",\n")) })
}
