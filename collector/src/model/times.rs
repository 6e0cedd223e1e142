//! The time that threads spent in each state, and what ran on the CPUs.

use anyhow::Result;
use collector_common::Pid;
use serde::Deserialize;

use super::{row::select_all, stacks::StackRef};
use crate::{
    frame::Frame,
    sql::Database,
    store::{ThreadId, ThreadState},
    units::Picos,
};

#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct States {
    sum_timer_cpu: Picos,
    sum_timer_runqueue: Picos,
    sum_timer_throttled: Picos,
    sum_timer_blocked: Picos,
    sum_timer_idle: Picos,
}

impl States {
    pub fn of(&self, state: ThreadState) -> Picos {
        match state {
            ThreadState::Cpu => self.sum_timer_cpu,
            ThreadState::Runqueue => self.sum_timer_runqueue,
            ThreadState::Throttled => self.sum_timer_throttled,
            ThreadState::Blocked => self.sum_timer_blocked,
            ThreadState::Idle => self.sum_timer_idle,
        }
    }

    pub fn traced(&self) -> Picos {
        ThreadState::ALL.into_iter().map(|state| self.of(state)).sum()
    }

    /// All but the idle time.
    pub fn active(&self) -> Picos {
        self.traced().since(self.sum_timer_idle)
    }
}

/// The states of all threads together, over a span of time.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct Load {
    #[serde(flatten)]
    pub states: States,
    #[serde(rename = "timer_elapsed")]
    pub elapsed: Picos,
}

impl Load {
    /// `None` if no time has been counted.
    pub fn read(database: &mut dyn Database) -> Result<Option<Self>> {
        let load: Option<Self> = select_all(database, "time_summary_global")?.pop();
        Ok(load.filter(|it| it.elapsed > Picos(0)))
    }

    /// What came after an earlier reading. All of it, if the times were truncated in between.
    pub fn since(&self, earlier: &Self) -> Self {
        if self.elapsed < earlier.elapsed || self.states.traced() < earlier.states.traced() {
            return *self;
        }
        let [
            sum_timer_cpu,
            sum_timer_runqueue,
            sum_timer_throttled,
            sum_timer_blocked,
            sum_timer_idle,
        ] = ThreadState::ALL.map(|it| self.states.of(it).since(earlier.states.of(it)));
        let states = States {
            sum_timer_cpu,
            sum_timer_runqueue,
            sum_timer_throttled,
            sum_timer_blocked,
            sum_timer_idle,
        };
        Self { states, elapsed: self.elapsed.since(earlier.elapsed) }
    }

    /// The average number of threads in a state.
    pub fn threads(&self, state: ThreadState) -> f64 {
        self.states.of(state).share_of(self.elapsed)
    }
}

#[derive(Deserialize)]
pub struct ThreadStates {
    pub thread_id: ThreadId,
    #[serde(flatten)]
    pub states: States,
}

impl ThreadStates {
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        select_all(database, "time_summary_by_thread")
    }
}

#[derive(Deserialize)]
pub struct ProgramStates {
    pub program: Option<String>,
    pub total_processes: Option<u64>,
    #[serde(flatten)]
    pub states: States,
}

impl ProgramStates {
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        select_all(database, "time_summary_by_program")
    }
}

/// A process that had a CPU while a target waited for it.
#[derive(Deserialize)]
pub struct Contender {
    pub pid: Option<Pid>,
    pub name: Option<String>,
    #[serde(deserialize_with = "super::row::yes")]
    pub is_target: bool,
    pub sum_timer_runqueue: Picos,
}

impl Contender {
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        select_all(database, "cpu_contenders")
    }
}

#[derive(Deserialize)]
pub struct CpuSamples {
    #[serde(flatten)]
    pub stack: StackRef,
    mode: Option<String>,
    system_call: Option<String>,
    pub count_samples: u64,
    #[serde(deserialize_with = "super::row::or_default")]
    pub sum_timer_estimated: Picos,
    function_name: Option<String>,
    source: Option<String>,
}

impl CpuSamples {
    /// Most samples first.
    pub fn all(database: &mut dyn Database) -> Result<Vec<Self>> {
        select_all(database, "cpu_samples_by_stack")
    }

    /// The innermost that is the program's own.
    pub fn own_frame(&self) -> Option<Frame> {
        Some(Frame { function: self.function_name.clone()?, source: self.source.clone() })
    }

    /// What the kernel was doing for the thread. `None` in user mode.
    pub fn kernel_work(&self) -> Option<String> {
        Some(match (self.mode.as_deref()?, &self.system_call) {
            ("user", _) => return None,
            (_, Some(call)) => format!("[kernel: {call}]"),
            ("fault", _) => "[kernel: page fault]".to_owned(),
            _ => "[kernel]".to_owned(),
        })
    }
}
