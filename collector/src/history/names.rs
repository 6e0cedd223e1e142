//! The frames, stacks and series of a segment or a window, each once and by its number.

use anyhow::{Result, ensure};
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::series::{Series, StackId};
use crate::frame::Frame;

const DEEPEST: usize = 1024;

type Set<T> = IndexSet<T, hashbrown::DefaultHashBuilder>;

#[derive(Default)]
pub struct Names {
    frames: Set<Frame>,
    /// A trie: each stack is its caller's, and one more frame.
    stacks: Set<(StackId, u32)>,
    pub series: Set<Series>,
}

/// Those that a second adds.
#[derive(Default, Serialize, Deserialize)]
pub struct NewNames {
    frames: Vec<(String, Option<String>)>,
    stacks: Vec<(StackId, u32)>,
    series: Vec<Series>,
}

/// How many of each there are.
pub type Mark = [usize; 3];

impl Names {
    /// `frames` are innermost first.
    pub fn stack(&mut self, frames: &[Frame]) -> StackId {
        frames.iter().take(DEEPEST).rev().fold(StackId(0), |caller, frame| {
            let frame = self
                .frames
                .get_index_of(frame)
                .unwrap_or_else(|| self.frames.insert_full(frame.clone()).0);
            StackId(self.stacks.insert_full((caller, frame as u32)).0 as u32 + 1)
        })
    }

    pub fn frames(&self, stack: StackId) -> Vec<Frame> {
        let node = |stack: StackId| self.stacks.get_index((stack.0 as usize).checked_sub(1)?);
        let nodes = std::iter::successors(node(stack), |(caller, _)| node(*caller)).take(DEEPEST);
        nodes.filter_map(|(_, frame)| self.frames.get_index(*frame as usize).cloned()).collect()
    }

    /// The same series, with its stacks as this numbers them and not as `other` does.
    pub fn translate(&mut self, mut series: Series, other: &Self) -> Series {
        series.stacks().into_iter().for_each(|stack| *stack = self.stack(&other.frames(*stack)));
        series
    }

    pub fn mark(&self) -> Mark {
        [self.frames.len(), self.stacks.len(), self.series.len()]
    }

    pub fn since(&self, [frames, stacks, series]: Mark) -> NewNames {
        NewNames {
            frames: self.frames[frames..]
                .iter()
                .map(|it| (it.function.clone(), it.source.clone()))
                .collect(),
            stacks: self.stacks[stacks..].iter().copied().collect(),
            series: self.series[series..].iter().cloned().collect(),
        }
    }

    pub fn extend(&mut self, NewNames { frames, stacks, series }: NewNames) -> Result<()> {
        let expected =
            self.mark().iter().sum::<usize>() + frames.len() + stacks.len() + series.len();
        self.frames.extend(frames.into_iter().map(|(function, source)| Frame { function, source }));
        self.stacks.extend(stacks);
        self.series.extend(series);
        ensure!(self.mark().iter().sum::<usize>() == expected, "a name is there twice");
        Ok(())
    }
}
