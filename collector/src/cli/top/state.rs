//! What is on the screen, and what each key does to it.

use std::collections::VecDeque;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::{
    cursor::Step,
    items::{Item, Key},
    sampler::{Body, LANES, Order, Sample},
    views::View,
};
use crate::{
    cli::classes::is_idle,
    instrument::{Pattern, Rule},
    store::ThreadId,
};

const PAGE: isize = 10;
const LONGEST_TIMELINE: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sort {
    Time,
    Count,
    Longest,
    Bytes,
    Name,
}

pub enum Action {
    None,
    Order(Order),
    Quit,
}

pub struct State {
    pub sample: Sample,
    pub view: View,
    /// The tab to which the call sites belong.
    pub tab: usize,
    pub timeline: VecDeque<[f64; LANES.len()]>,
    pub sort: Sort,
    pub filter: String,
    pub typing: bool,
    pub helping: bool,
    pub colored: bool,
    pub message: Option<String>,
    /// The key of the chosen row, so that the choice stays with it as the order changes.
    chosen: Option<Key>,
    /// The first line shown of a text, or the chosen link.
    pub scroll: usize,
}

impl State {
    pub fn new(sample: Sample, colored: bool) -> Self {
        Self {
            timeline: sample
                .timeline
                .clone()
                .unwrap_or_else(|| sample.lanes.into_iter().collect())
                .into(),
            view: sample.view.clone(),
            sample,
            tab: 0,
            sort: Sort::Time,
            filter: String::new(),
            typing: false,
            helping: false,
            colored,
            message: None,
            chosen: None,
            scroll: 0,
        }
    }

    pub fn take(&mut self, mut sample: Sample) {
        self.timeline.extend(sample.lanes);
        if let Some(whole) = &sample.timeline {
            self.timeline = whole.clone().into();
        }
        if self.timeline.len() > LONGEST_TIMELINE {
            self.timeline.pop_front();
        }
        self.message = sample.refusal.take().or(self.message.take());
        self.sample = sample;
    }

    /// `None` until the first sample of this view has come.
    pub fn body(&self) -> Option<&Body> {
        (self.sample.view == self.view).then_some(&self.sample.body)
    }

    /// The filter matches anywhere in the text.
    pub fn pattern(&self) -> Pattern {
        Pattern::glob(&format!("%{}%", self.filter))
    }

    /// The rows to show, and which is chosen.
    pub fn items(&self) -> (Vec<&Item>, usize) {
        let (Some(Body::Items(_, all)), pattern) = (self.body(), self.pattern()) else {
            return (Vec::new(), 0);
        };
        let mut items: Vec<_> = all
            .iter()
            .filter(|it| pattern.matches(&it.name) || pattern.matches(&it.note))
            .collect();
        let weight = |it: &Item| match self.sort {
            Sort::Name => 0.0,
            Sort::Time => it.time,
            Sort::Count => it.count,
            Sort::Longest => it.longest,
            Sort::Bytes => it.bytes.iter().flatten().sum(),
        };
        // Idle time comes after all other time, and before the rows that have none.
        let rank = |it: &Item| {
            (
                weight(it) == 0.0,
                weight(it) > 0.0 && self.view == View::Instruments && is_idle(&it.instrument),
            )
        };
        let lately = |it: &Item| if self.sort == Sort::Name { 0.0 } else { it.longest };
        items.sort_by(|a, b| {
            let by_weight = rank(a).cmp(&rank(b)).then(weight(b).total_cmp(&weight(a)));
            by_weight
                .then(lately(b).total_cmp(&lately(a)))
                .then_with(|| (&a.name, &a.key).cmp(&(&b.name, &b.key)))
        });
        let at = items.iter().position(|it| Some(&it.key) == self.chosen.as_ref()).unwrap_or(0);
        (items, at)
    }

    fn chosen_item(&self) -> Option<Item> {
        let (items, at) = self.items();
        items.get(at).copied().cloned()
    }

    fn chosen_link(&self) -> Option<ThreadId> {
        let Some(Body::Links(_, links)) = self.body() else { return None };
        links.get(self.scroll)?.next
    }

    fn show(&mut self, view: View) -> Action {
        (self.view, self.scroll) = (view.clone(), 0);
        Action::Order(Order::Show(view))
    }

    fn open_tab(&mut self, tab: usize) -> Action {
        (self.tab, self.chosen) = (tab % View::TABS.len(), None);
        self.filter.clear();
        if self.sort == Sort::Bytes {
            self.sort = Sort::Time;
        }
        self.show(View::TABS[self.tab].0.clone())
    }

    fn step(&mut self, by: isize) {
        let (items, at) = self.items();
        self.chosen = items
            .get(at.saturating_add_signed(by))
            .or(items.last())
            .map(|it| it.key.clone())
            .or(self.chosen.take());
        self.scroll = self.scroll.saturating_add_signed(by);
    }

    fn switch(&mut self, timing: bool) -> Action {
        let Some(item) = self.chosen_item().filter(|_| self.view == View::Instruments) else {
            self.message = Some("Instruments are switched in view 1.".to_owned());
            return Action::None;
        };
        self.chosen = Some(item.key);
        let (enabled, timed) = if timing {
            (None, Some(item.note == "untimed"))
        } else {
            (Some(item.note == "off"), None)
        };
        Action::Order(Order::Switch(Rule {
            pattern: Pattern::exact(&item.instrument),
            enabled,
            timed,
        }))
    }

    fn type_filter(&mut self, code: KeyCode) {
        match code {
            KeyCode::Char(c) => self.filter.push(c),
            KeyCode::Backspace => _ = self.filter.pop(),
            KeyCode::Esc => (self.filter, self.typing) = (String::new(), false),
            KeyCode::Enter => self.typing = false,
            _ => {}
        }
    }

    pub fn press(&mut self, key: KeyEvent) -> Action {
        self.message = None;
        let drilled = matches!(self.view, View::Sites(_));
        let path = if let View::Wakers(path) = &self.view { path.clone() } else { Vec::new() };
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                return Action::Quit;
            }
            code if self.typing => self.type_filter(code),
            _ if self.helping => self.helping = false,
            KeyCode::Char('q') => return Action::Quit,
            KeyCode::Char('?' | 'h') | KeyCode::F(1) => self.helping = true,
            KeyCode::Esc | KeyCode::Backspace | KeyCode::Left if drilled => {
                return self.show(View::TABS[self.tab].0.clone());
            }
            KeyCode::Esc | KeyCode::Backspace | KeyCode::Left if !path.is_empty() => {
                return self.show(View::Wakers(path[..path.len() - 1].to_vec()));
            }
            KeyCode::Enter if self.chosen_link().is_some() => {
                return self
                    .show(View::Wakers(path.into_iter().chain(self.chosen_link()).collect()));
            }
            KeyCode::Esc => self.filter.clear(),
            KeyCode::Char(digit @ '1'..='7') => {
                return self.open_tab(digit as usize - '1' as usize);
            }
            KeyCode::Tab | KeyCode::Right => return self.open_tab(self.tab + 1),
            KeyCode::BackTab | KeyCode::Left => {
                return self.open_tab(self.tab + View::TABS.len() - 1);
            }
            KeyCode::Up | KeyCode::Char('k') => self.step(-1),
            KeyCode::Down | KeyCode::Char('j') => self.step(1),
            KeyCode::PageUp => self.step(-PAGE),
            KeyCode::PageDown => self.step(PAGE),
            KeyCode::Home => self.step(isize::MIN),
            KeyCode::End => self.step(isize::MAX),
            KeyCode::Char('/') if !drilled && !matches!(self.view, View::Wakers(_)) => {
                self.typing = true
            }
            KeyCode::Char(key @ ('[' | ']' | '{' | '}')) if self.sample.timeline.is_some() => {
                return Action::Order(Order::Step(match key {
                    '[' => Step::Back,
                    ']' => Step::Forward,
                    '{' => Step::Narrow,
                    _ => Step::Widen,
                }));
            }
            KeyCode::Char('s') => {
                self.sort = match self.sort {
                    Sort::Time => Sort::Count,
                    Sort::Count => Sort::Longest,
                    Sort::Longest if self.view.moves_bytes() => Sort::Bytes,
                    Sort::Longest | Sort::Bytes => Sort::Name,
                    Sort::Name => Sort::Time,
                }
            }
            KeyCode::Char(switch @ ('e' | 't')) => return self.switch(switch == 't'),
            KeyCode::Enter if matches!(self.view, View::Instruments | View::Locks) => {
                if let Some(item) = self.chosen_item() {
                    self.chosen = Some(item.key);
                    return self.show(View::Sites(item.instrument));
                }
            }
            _ => {}
        }
        Action::None
    }
}
