//! Lays the state out. Every name passes through `printable` here.

use ratatui::{
    Frame,
    layout::{
        Constraint::{Fill, Length},
        Layout, Rect,
    },
    style::{Color, Style, Stylize as _},
    text::{Line, Span},
    widgets::Paragraph,
};
use unicode_width::UnicodeWidthStr as _;

use super::{
    items::Item,
    sampler::{Body, LANES},
    state::{Sort, State},
    views::View,
    wakers::Link,
};
use crate::{
    cli::{classes::is_idle, findings, render::keep_end},
    text::printable,
    units::{narrow_rate, short_bytes, short_time},
};

const LANE_COLORS: [Color; LANES.len()] =
    [Color::Red, Color::Magenta, Color::Yellow, Color::Cyan, Color::Green, Color::Blue];

const HELP: &str = "\
1-7, Tab, ←, →   choose a view        s   sort by the next column
↑, ↓, PgUp, PgDn choose a row         /   filter; % and * match anything
Enter            sites, or the waker  e   enable or disable the instrument
Esc              back, or no filter   t   time it, or only count it
q, Ctrl-C        leave                [ ] in a history: back, forth; { } zoom
time/s   time waited in each second, over all threads and with the waits
         that are still going on: 2.00 s is two threads that did nothing else
now      threads that are waiting there at this moment
longest  the longest wait since the start
cpu/s    time on a CPU; queue/s is time waiting for one, or throttled
The timeline has the threads that were waiting, on average, in each second.
Each lane has its own scale. Pipes count as sockets. Views 2 to 5 leave out
idle time: sleeps, polls, joins and condition waits.";

fn tinted(state: &State, color: Color) -> Style {
    if state.colored { Style::new().fg(color) } else { Style::new() }
}

pub fn all(frame: &mut Frame<'_>, state: &mut State) {
    let findings = finding_lines(state, frame.area());
    let lanes = if frame.area().height >= 20 + findings.len() as u16 && !state.helping {
        LANES.len() as u16
    } else {
        0
    };
    let [title, states, answer, timeline, alert, tabs, body, footer] = Layout::vertical([
        Length(1),
        Length(1),
        Length(findings.len() as u16),
        Length(lanes),
        Length(1),
        Length(1),
        Fill(1),
        Length(1),
    ])
    .areas(frame.area());
    frame.render_widget(
        Line::from(vec!["waitscope ".bold(), printable(&state.sample.title).into()]),
        title,
    );
    frame.render_widget(Line::from(state.sample.states.as_str()), states);
    frame.render_widget(Paragraph::new(findings), answer);
    draw_timeline(frame, state, timeline);
    if let Some(text) = &state.sample.alert {
        frame.render_widget(Line::styled(printable(text), tinted(state, Color::Red).bold()), alert);
    }
    let tab = |(at, (_, name)): (usize, &(View, &str))| {
        let label = Span::from(format!(" {} {name} ", at + 1));
        if at == state.tab { label.reversed() } else { label }
    };
    frame.render_widget(Line::from_iter(View::TABS.iter().enumerate().map(tab)), tabs);
    let lines = if state.helping {
        HELP.lines().map(Line::from).collect()
    } else {
        body_lines(state, body)
    };
    frame.render_widget(Paragraph::new(lines), body);
    frame.render_widget(Line::from(printable(&hints(state))).dim(), footer);
}

/// As many as the screen has room for.
fn finding_lines(state: &State, area: Rect) -> Vec<Line<'static>> {
    let Some(all) = state
        .sample
        .findings
        .as_ref()
        .filter(|_| area.height >= 14 && !matches!(state.view, View::Sites(_)))
    else {
        return Vec::new();
    };
    let shown = usize::from(area.height).saturating_sub(20).div_ceil(8).clamp(1, all.len().max(1));
    let mut lines =
        findings::paragraphs(all.get(..shown).unwrap_or_default(), area.width.into(), 3).concat();
    lines.extend(all.is_empty().then(|| findings::NONE.to_owned()));
    lines.into_iter().map(|it| Line::styled(it, tinted(state, Color::Yellow))).collect()
}

fn link_lines(heading: &str, links: &[Link], chosen: usize, area: Rect) -> Vec<Line<'static>> {
    let room = usize::from(area.height).saturating_sub(1);
    let line = |(at, link): (usize, &Link)| {
        let line = Line::from(format!(
            "{}{}",
            printable(&link.text),
            if link.next.is_some() { " ▸" } else { "" }
        ));
        if at == chosen { line.reversed() } else { line }
    };
    let rows =
        links.iter().enumerate().skip((chosen + 1).saturating_sub(room)).take(room).map(line);
    [Line::from(keep_end(&printable(heading), area.width.into())).bold()]
        .into_iter()
        .chain(rows)
        .collect()
}

fn draw_timeline(frame: &mut Frame<'_>, state: &State, area: Rect) {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let width = usize::from(area.width).saturating_sub(28);
    let lane = |at: usize| {
        let values: Vec<_> = state
            .timeline
            .iter()
            .skip(state.timeline.len().saturating_sub(width))
            .map(|it| it[at])
            .collect();
        // A lane is full only from a tenth of a thread on, so that noise stays low.
        let (now, top) =
            (values.last().copied().unwrap_or(0.0), values.iter().copied().fold(0.0, f64::max));
        let bars: String = values
            .iter()
            .map(|value| {
                if value.is_nan() {
                    '╱'
                } else {
                    BARS[((value / top.max(0.1) * 8.0 - 0.01).ceil() as usize).min(8)]
                }
            })
            .collect();
        let figure = |threads: f64| {
            if threads.is_nan() {
                "gap".to_owned()
            } else {
                format!("{threads:.*}", if threads < 100.0 { 2 } else { 0 })
            }
        };
        Line::from(vec![
            format!("{:<8}{:>6} ", LANES[at], figure(now)).into(),
            Span::styled(format!("{bars:>width$}"), tinted(state, LANE_COLORS[at])),
            format!("  peak {}", figure(top)).dim(),
        ])
    };
    frame.render_widget(Paragraph::new((0..LANES.len()).map(lane).collect::<Vec<_>>()), area);
}

fn body_lines(state: &mut State, area: Rect) -> Vec<Line<'static>> {
    let room = usize::from(area.height).saturating_sub(1);
    if let Some(Body::Links(_, links)) = state.body() {
        state.scroll = state.scroll.min(links.len().saturating_sub(1));
    }
    let texts: Vec<_> = match state.body() {
        Some(Body::Links(heading, links)) => return link_lines(heading, links, state.scroll, area),
        None => return vec!["Reading…".into()],
        Some(Body::Items(..)) => return table(state, area.width.into(), room),
        Some(Body::Lines(lines)) => {
            let pattern = state.pattern();
            lines
                .iter()
                .filter(|line| state.view != View::Blocked || pattern.matches(line))
                .map(|line| printable(line).into_owned())
                .collect()
        }
    };
    state.scroll = state.scroll.min(texts.len().saturating_sub(room));
    let heading = match &state.view {
        View::Sites(name) if name.ends_with("/anonymous") => {
            format!("{}: all such locks together", printable(name))
        }
        View::Sites(name) => printable(name).into_owned(),
        _ => "Threads that are blocked on a lock, each below the one in its way".to_owned(),
    };
    [Line::from(heading).bold()]
        .into_iter()
        .chain(texts.into_iter().skip(state.scroll).take(room).map(Line::from))
        .collect()
}

/// A heading, the sort that it stands for, and a cell.
type Column = (&'static str, Option<Sort>, fn(&Item) -> String);

fn table(state: &State, width: usize, room: usize) -> Vec<Line<'static>> {
    const CELL: usize = 9;
    let mut columns: Vec<Column> = vec![
        ("time/s", Some(Sort::Time), |it| short_time(it.time)),
        ("waits/s", Some(Sort::Count), |it| narrow_rate(it.count)),
        ("longest", Some(Sort::Longest), |it| short_time(it.longest)),
    ];
    let note = match state.view {
        View::Instruments => ("", 8),
        View::Threads => {
            columns.push(("cpu/s", None, |it| it.on_cpu.map_or("-".into(), short_time)));
            if width >= 100 {
                columns.push(("queue/s", None, |it| it.queued.map_or("-".into(), short_time)));
            }
            ("now in", (width * 3 / 10).saturating_sub(CELL).max(8))
        }
        View::Locks => ("call site", (width / 4).max(8)),
        _ => {
            columns.push(("read/s", Some(Sort::Bytes), |it| {
                it.bytes[0].map_or("-".into(), short_bytes)
            }));
            columns.push(("write/s", Some(Sort::Bytes), |it| {
                it.bytes[1].map_or("-".into(), short_bytes)
            }));
            ("", 0)
        }
    };
    let name_width = width.saturating_sub(columns.len() * CELL + 5 + note.1).max(12);
    let line = |name: &str, cells: Vec<String>, now: String, text: &str| {
        let fit = |text: &str, width: usize| {
            let text = keep_end(&printable(text), width);
            format!("{text}{}", " ".repeat(width.saturating_sub(text.width())))
        };
        let cells: String = cells.iter().map(|cell| format!("{cell:>CELL$}")).collect();
        let text = if note.1 > 0 { format!(" {}", fit(text, note.1 - 1)) } else { String::new() };
        Line::from(format!("{}{cells}{now:>5}{text}", fit(name, name_width)))
    };
    let marked =
        |name: &str, sort| format!("{name}{}", if sort == Some(state.sort) { "▾" } else { "" });
    let headings = columns.iter().map(|&(name, sort, _)| marked(name, sort)).collect();
    let mut lines =
        vec![line(&marked("name", Some(Sort::Name)), headings, "now".to_owned(), note.0).bold()];

    let (items, chosen) = state.items();
    for (at, item) in items.iter().enumerate().skip((chosen + 1).saturating_sub(room)).take(room) {
        let now = if item.waiting > 0 { item.waiting.to_string() } else { String::new() };
        let row = line(
            &item.name,
            columns.iter().map(|(.., cell)| cell(item)).collect(),
            now,
            &item.note,
        );
        let quiet = item.time == 0.0 && item.count == 0.0 && item.on_cpu.unwrap_or(0.0) == 0.0
            || state.view == View::Instruments && is_idle(&item.instrument);
        lines.push(if at == chosen {
            row.reversed()
        } else if quiet {
            row.dim()
        } else {
            row
        });
    }
    lines.extend(items.is_empty().then(|| "Nothing here has been waited for.".into()));
    lines
}

fn hints(state: &State) -> String {
    let keys = match state.view {
        _ if state.typing => {
            return format!("Filter: {}▏ Enter keeps it, Esc drops it", state.filter);
        }
        _ if state.helping => return "Any key goes back.".to_owned(),
        _ if state.message.is_some() => return state.message.clone().unwrap_or_default(),
        View::Instruments if state.sample.timeline.is_some() => "Enter sites  s sort  / filter",
        View::Instruments => "Enter sites  e enable  s sort  / filter",
        View::Locks => "Enter sites  s sort  / filter",
        View::Sites(_) => "Esc back  ↑↓ scroll",
        View::Wakers(_) => "Enter follow  Esc back  Totals since the start; ~ estimated",
        View::Blocked => "↑↓ scroll  / filter",
        _ => "s sort  / filter",
    };
    let filter =
        if state.filter.is_empty() { String::new() } else { format!(" '{}'", state.filter) };
    let span = match state.body() {
        Some(Body::Items(span, _)) => format!("  Rates over {span}"),
        _ => String::new(),
    };
    let steps = if state.sample.timeline.is_some() { "[ ] step  { } zoom  " } else { "" };
    format!("? help  q quit  {steps}{keys}{filter}{span}")
}
