//! The time that threads spend in each state, and what ran on the CPUs.

use std::{collections::BTreeMap, sync::Arc};

use collector_common::Mode;

use super::{
    Relation,
    Type::{Integer, Name, Picos, Text},
    Value,
    actors::{self, ActorRow},
    declare::Table,
    stacks::sampled_stack_id,
};
use crate::{
    arch,
    frame::Frame,
    store::{
        Handle, Level, SampledStack, Store, ThreadState, TimeStat, Truncate, variables::Variable,
    },
    units,
};

/// Indexed by [`Mode`].
pub const MODES: [&str; 4] = ["user", "call", "fault", "kernel"];

pub fn relations() -> Vec<Relation> {
    vec![by_thread(), by_process(), by_program(), global(), contenders(), samples()]
}

/// A table whose rows are read once the threads' times are up to date.
fn as_of_now<R: Send + Sync + 'static>(rows: fn(&Store) -> Vec<R>) -> Table<R> {
    Table::new(move |context| {
        context.remote.update_times()?;
        context.remote.add_up(rows)
    })
}

fn states<R: Send + Sync + 'static>(table: Table<R>, times: fn(&R) -> &TimeStat) -> Table<R> {
    const ABOUT: [&str; ThreadState::ALL.len()] = [
        "On a CPU",
        "Runnable, and waiting for a CPU",
        "Runnable, and held back by a cgroup's quota",
        "Asleep in a wait that is not idle",
        "Asleep with nothing to do: in a poll, a sleep, a join or a condition wait",
    ];
    let table = table
        .column("SUM_TIMER_TRACED", Picos, move |row| times(row).traced())
        .about("For which threads existed and were traced; the sum of the next five");
    let table = ThreadState::ALL.into_iter().zip(ABOUT).fold(table, |table, (state, about)| {
        table.column(state.column(), Picos, move |row| times(row).of(state)).about(about)
    });
    table
        .column("COUNT_SLEEPS", Integer, move |row| times(row).sleeps)
        .about("Voluntary context switches")
}

fn by_thread() -> Relation {
    let table = as_of_now(|store| actors::rows(store, Level::Thread));
    states(actors::identify(table, Level::Thread, |row| row), |row| &row.actor.times)
        .column("THREAD_OS_ID", Integer, |row| row.actor.tid)
        .column("PID", Integer, |row| row.actor.pid)
        .column("THREAD_NAME", Text, ActorRow::name)
        .truncates(Truncate::TimesByActor(Level::Thread))
        .named("time_summary_by_thread", "The time in each state, for each thread")
}

fn by_process() -> Relation {
    let table = as_of_now(|store| actors::rows(store, Level::Process));
    states(actors::identify(table, Level::Process, |row| row), |row| &row.actor.times)
        .column("NAME", Text, ActorRow::name)
        .column("PROCESS_ID", Integer, |row| row.actor.number())
        .truncates(Truncate::TimesByActor(Level::Process))
        .named("time_summary_by_process", "The time in each state, for each process")
}

fn by_program() -> Relation {
    let table = as_of_now(|store| {
        let mut rows = store.programs.rows();
        rows.sort_by_cached_key(|(_, key)| key.as_ref().map(|(_, label)| label.name.clone()));
        rows
    })
    .column("PROGRAM", Text, |(_, key)| key.as_ref().map(|(_, label)| label.name.to_string()))
    .about("The executable's path; NULL for those that are not known, or found no room");
    states(table, |(it, _)| &it.times)
        .column("TOTAL_PROCESSES", Integer, |(it, key)| key.as_ref().map(|_| it.processes))
        .about("The processes that run it, or ran it last")
        .truncates(Truncate::TimesByProgram)
        .named("time_summary_by_program", "The time in each state, for each program")
}

fn global() -> Relation {
    states(as_of_now(|store| vec![**store.times.load()]), |it| &it.times)
        .column("TIMER_ELAPSED", Picos, |it| units::Picos::from(it.elapsed()))
        .about("From the first traced moment to the last. A state's time over this is its average number of threads")
        .truncates(Truncate::Times)
        .named("time_summary_global", "The time in each state, of all threads together")
}

fn contenders() -> Relation {
    as_of_now(|store| {
        let mut rows = store.contenders.rows();
        rows.sort_by_key(|(it, _)| std::cmp::Reverse(it.time.picos()));
        rows
    })
    .column("WAITING_PID", Integer, |(it, _)| it.waiter)
    .about("The target whose threads were in the run queue; NULL, as is the rest of the key, for the rows that found no room or have been recycled")
    .column("PID", Integer, |(it, _)| it.contender)
    .about("Who had the CPU, which may be the same process; NULL outside the agent's pid namespace")
    .column("NAME", Text, |(_, key)| key.as_ref().map(|(_, label)| Value::name(&label.name)))
    .column("IS_TARGET", Name, |(it, key)| key.as_ref().map(|_| it.is_target()))
    .column("SUM_TIMER_RUNQUEUE", Picos, |(it, _)| it.time.picos())
    .about("The part of the target's time in the run queue. Waits under 100 us are put down to nobody. With --light, an estimate beyond 200 waits a second on a CPU")
    .truncates(Truncate::Contenders)
    .named("cpu_contenders", "Who had the CPU while a target waited for it")
}

struct SampleRow {
    stack: Option<(Handle, Arc<SampledStack>)>,
    count: u64,
}

/// Several instructions can be one line. They share a row.
fn sample_rows(store: &Store) -> Vec<SampleRow> {
    let mut rows = BTreeMap::new();
    for (stat, stack) in store.samples.rows() {
        let key = stack.as_ref().map(|(_, it)| (it.trace.name().to_owned(), it.mode.0, it.call.0));
        rows.entry(key).or_insert(SampleRow { stack, count: 0 }).count += stat.count;
    }
    let mut rows: Vec<_> = rows.into_values().collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.count));
    rows
}

fn samples() -> Relation {
    fn stack(row: &SampleRow) -> Option<&SampledStack> {
        row.stack.as_ref().map(|(_, it)| &**it)
    }
    fn own_frame(row: &SampleRow) -> Option<&Frame> {
        stack(row)?.trace.own_frames().first()
    }
    let mode = |mode: Mode| MODES.get(usize::from(mode.0)).copied();
    Table::adding_up(sample_rows)
        .column("STACK", Text, |row| stack(row).map(|it| it.trace.name().to_owned()))
        .about("Innermost first, joined by ` <- `; NULL for the stacks that found no room, or have been recycled")
        .column("MODE", Name, move |row| mode(stack(row)?.mode))
        .about("`user`; or in the kernel, for a system `call`, for a page `fault`, or for anything else (`kernel`)")
        .column("SYSTEM_CALL", Name, |row| arch::calls::name(stack(row)?.call))
        .column("COUNT_SAMPLES", Integer, |row| row.count)
        .lookup("SUM_TIMER_ESTIMATED", Picos, |row, store| {
            let hz = store.variables.get(Variable::CpuSampleHz) as u128;
            (u128::from(row.count) * units::Picos::SECOND.0).checked_div(hz)
        })
        .about("COUNT_SAMPLES over cpu_sample_hz")
        .column("STACK_ID", Integer, |row| row.stack.as_ref().map(|(it, _)| sampled_stack_id(*it)))
        .column("FUNCTION_NAME", Text, |row| own_frame(row).map(|it| it.function.clone()))
        .about("Of the innermost frame that is the program's own, and not the C library's or a runtime's")
        .column("SOURCE", Text, |row| own_frame(row)?.source.clone())
        .about("That frame's line")
        .truncates(Truncate::Samples)
        .named(
            "cpu_samples_by_stack",
            "Where the targets' CPU time went. It is sampled cpu_sample_hz times a second",
        )
}
