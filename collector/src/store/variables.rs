//! The variables that `--set` takes. To add one, add a row.

use std::{ops::RangeInclusive, time::Duration};

use anyhow::{Context as _, Result, bail, ensure};

use crate::{
    instrument::{IoKind, SynchKind, Tier},
    text,
};

const PREFIX: &str = "performance_schema_";
const MOST_RECORDS: i64 = 1 << 24;

pub struct Definition {
    pub name: &'static str,
    pub default: i64,
    pub range: RangeInclusive<i64>,
    /// What -1 stands for, and how many records make a page.
    pub ceiling: usize,
    pub page: usize,
    /// `Performance_schema_<lost>_lost`
    pub lost: Option<&'static str>,
    /// `memory/performance_schema/<memory>`
    pub memory: Option<&'static str>,
    pub about: &'static str,
}

/// At -1, `page` pages of `page` records.
const fn paged(page: usize, lost: &'static str, memory: &'static str) -> Definition {
    Definition {
        ceiling: page * page,
        page,
        lost: Some(lost),
        memory: Some(memory),
        ..plain(-1, -1..=MOST_RECORDS)
    }
}

const fn classes(lost: &'static str, memory: &'static str) -> Definition {
    Definition { ceiling: 4096, range: -1..=65_536, ..paged(64, lost, memory) }
}

const fn history(default: usize, most: i64, memory: &'static str) -> Definition {
    Definition { ceiling: default, memory: Some(memory), ..plain(default as i64, -1..=most) }
}

const fn plain(default: i64, range: RangeInclusive<i64>) -> Definition {
    Definition {
        name: "",
        default,
        range,
        ceiling: 0,
        page: 0,
        lost: None,
        memory: None,
        about: "",
    }
}

const A_YEAR: i64 = 366 * 86_400;

macro_rules! variables {
    ($($variant:ident $name:literal $definition:expr, $about:literal;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Variable { $($variant),+ }

        impl Variable {
            pub const ALL: &[Self] = &[$(Self::$variant),+];
        }

        static DEFINITIONS: &[Definition] =
            &[$(Definition { name: $name, about: $about, ..$definition }),+];
    };
}

variables! {
    MutexInstances "max_mutex_instances" paged(1024, "mutex_instances", "mutex_instances"), "Mutexes";
    RwlockInstances "max_rwlock_instances" paged(1024, "rwlock_instances", "rwlock_instances"), "Read-write locks";
    CondInstances "max_cond_instances" paged(256, "cond_instances", "cond_instances"), "Condition variables";
    SemInstances "max_sem_instances" paged(256, "sem_instances", "sem_instances"), "Semaphores";
    BarrierInstances "max_barrier_instances" paged(256, "barrier_instances", "barrier_instances"), "Barriers";
    FutexInstances "max_futex_instances" paged(1024, "futex_instances", "futex_instances"), "Other futexes, and the objects of your own wait instruments";
    FileInstances "max_file_instances" paged(1024, "file_instances", "file_instances"), "Files";
    SocketInstances "max_socket_instances" paged(256, "socket_instances", "socket_instances"), "Sockets";
    PipeInstances "max_pipe_instances" paged(256, "pipe_instances", "pipe_instances"), "Pipes";
    OtherInstances "max_other_instances" paged(256, "other_instances", "other_instances"), "The objects of page faults, of IPC and of other system calls";
    IoUringInstances "max_io_uring_instances" paged(256, "io_uring_instances", "io_uring_summary_by_instance"), "Files, sockets and pipes with io_uring requests";
    ThreadInstances "max_thread_instances" paged(256, "thread_instances", "threads"), "Threads";
    ProcessInstances "max_process_instances" paged(256, "process_instances", "processes"), "Processes";
    ProgramInstances "max_program_instances" paged(256, "program", "time_summary_by_program"), "Programs";
    ContenderInstances "max_contender_instances" paged(1024, "contender_instances", "cpu_contenders"), "Pairs of a target and a process that had the CPU while it waited";
    EdgeInstances "max_edge_instances" paged(512, "edge_instances", "wait_edges"), "Rows of wait_edges, and as many of socket_replies";
    CpuStacks "max_cpu_stacks" paged(256, "cpu_stacks", "cpu_samples_by_stack"), "Stack traces of CPU samples";
    Accounts "accounts_size" paged(256, "accounts", "accounts"), "Pairs of a user and a host";
    Users "users_size" paged(256, "users", "users"), "Users";
    Hosts "hosts_size" paged(256, "hosts", "hosts"), "Hosts, which are cgroups";
    ActorStat "max_actor_stat" paged(1024, "actor_stat", "actor_stat"), "Totals of one instrument for one thread, process, account, user or host";
    CallSites "max_call_sites" paged(1024, "call_sites", "call_sites"), "Call sites";
    SourceStat "max_source_stat" paged(1024, "source_stat", "source_stat"), "Totals of one instrument at one call site";
    Stacks "max_stacks" paged(256, "stacks", "stacks"), "Stack traces";
    StackStat "max_stack_stat" paged(256, "stack_stat", "stack_stat"), "Totals of one instrument with one stack trace";
    TableInstances "max_table_instances" paged(1024, "table_instances", "table_shares"), "Files that setup_objects picks";
    TableHandles "max_table_handles" paged(1024, "table_handles", "table_handles"), "Picked files in use, once for each process";
    TableLockStat "max_table_lock_stat" paged(1024, "table_lock_stat", "table_lock_waits_summary_by_table"), "Lock statistics of picked files";
    IndexStat "max_index_stat" paged(1024, "index_stat", "table_io_waits_summary_by_index_usage"), "I/O statistics of one picked file at one call site";
    MetadataLocks "max_metadata_locks" paged(1024, "metadata_lock", "metadata_locks"), "File locks";
    HoldStat "max_hold_stat" paged(1024, "hold_stat", "hold_stat"), "Hold times of one lock";
    Digests "digests_size" Definition { ceiling: 10_000, ..paged(256, "digest", "events_statements_summary_by_digest") }, "Shapes of statements; the rest share a row with a NULL digest";
    PreparedStatements "max_prepared_statements_instances" paged(1024, "prepared_statements", "prepared_statements_instances"), "Prepared statements of the agent's own MySQL clients; one that finds no room still runs";
    SetupActors "setup_actors_size" paged(128, "setup_actors", "setup_actors"), "Rows of setup_actors";
    SetupObjects "setup_objects_size" paged(128, "setup_objects", "setup_objects"), "Rows of setup_objects";
    MutexClasses "max_mutex_classes" classes("mutex_classes", "mutex_class"), "Instruments for named mutexes";
    RwlockClasses "max_rwlock_classes" classes("rwlock_classes", "rwlock_class"), "Instruments for named read-write locks";
    CondClasses "max_cond_classes" classes("cond_classes", "cond_class"), "Instruments for named condition variables";
    SemClasses "max_sem_classes" classes("sem_classes", "sem_class"), "Instruments for named semaphores";
    BarrierClasses "max_barrier_classes" classes("barrier_classes", "barrier_class"), "Instruments for named barriers";
    FutexClasses "max_futex_classes" classes("futex_classes", "futex_class"), "Instruments for other named futexes";
    HistorySize "events_waits_history_size" history(10, 1024, "events_waits_history"), "Waits kept for each thread";
    HistoryLongSize "events_waits_history_long_size" history(10_000, 1 << 20, "events_waits_history_long"), "Waits kept for all threads together";
    StagesHistorySize "events_stages_history_size" history(10, 1024, "events_stages_history"), "Stages kept for each thread";
    StagesHistoryLongSize "events_stages_history_long_size" history(10_000, 1 << 20, "events_stages_history_long"), "Stages kept for all threads together";
    StatementsHistorySize "events_statements_history_size" history(10, 1024, "events_statements_history"), "Statements kept for each thread";
    StatementsHistoryLongSize "events_statements_history_long_size" history(10_000, 1 << 20, "events_statements_history_long"), "Statements kept for all threads together";
    ActivitySize "activity_history_size" history(10_000, 1 << 20, "activity_history"), "Rows of activity_history";
    RecordSize "record_size" plain(1 << 30, 1 << 20..=1 << 50), "Bytes that --record may take on disk, after which its oldest files go; takes K, M and G";
    RingBufferSize "ring_buffer_size" plain(8 << 20, 4096..=1 << 30), "Bytes of the kernel's ring buffer, rounded up to a power of two and to a page; takes K, M and G. The rings of the CPUs take at most a quarter as much again";
    StackThreshold "stack_threshold" plain(10_000, 0..=A_YEAR * 1_000_000), "Microseconds that a wait must last to get a stack trace";
    CpuSampleHz "cpu_sample_hz" plain(49, 0..=1000), "Samples a second of the stack on each CPU, if it is a target's; 0 is off";
    GoroutineWaits "goroutine_waits" plain(0, 0..=1), "1 puts uprobes on Go's scheduler, as --uprobes go does";
    RuntimeStatements "runtime_statements" plain(0, 0..=1), "1 shows in lock_waits the statements of PostgreSQL's backends, which may hold secrets";
    GracePeriod "grace_period" plain(10, 0..=3600), "Seconds that waits in progress have to end once tracing is switched off, before the probes come off";
    RetainEnded "retain_ended" plain(60, -1..=A_YEAR), "Seconds for which an ended thread, process or object keeps its rows; -1, the default under `run`, is to the end";
    RetainIdle "retain_idle" plain(600, -1..=A_YEAR), "Seconds after which an unused object counts as ended; -1 is never";
    MaxQueryTime "max_query_time" plain(10, 0..=A_YEAR), "Seconds that one statement may run; 0 is no limit";
    MaxQueryMemory "max_query_memory" plain(256 << 20, 4 << 20..=1 << 40), "Bytes that one client's statement and temporary tables may take; takes K, M and G";
    MaxConnections "max_connections" plain(32, 1..=4096), "Clients at one time; the agent's own user has 4 more";
    MaxSymbolMemory "max_symbol_memory" plain(2 << 30, 0..=1 << 40), "Bytes that are read of all programs, libraries and debug files together; takes K, M and G";
}

impl Variable {
    pub fn definition(self) -> &'static Definition {
        &DEFINITIONS[self as usize]
    }

    pub fn full_name(self) -> String {
        format!("{PREFIX}{}", self.definition().name)
    }

    /// Takes any letter case, dashes for underscores, and MySQL's prefix.
    pub fn named(name: &str) -> Result<Self> {
        let plain = name.trim().to_ascii_lowercase().replace('-', "_");
        let plain = plain.strip_prefix(PREFIX).unwrap_or(&plain);
        match Self::ALL.iter().find(|variable| variable.definition().name == plain) {
            Some(&variable) => Ok(variable),
            None => {
                let names = DEFINITIONS.iter().map(|definition| definition.name);
                bail!("unknown variable '{name}'{}", text::suggestion(plain, names))
            }
        }
    }

    pub fn parse(self, text: &str) -> Result<i64> {
        let Definition { name, range, .. } = self.definition();
        let expected = || {
            format!(
                "{name} takes a whole number from {} to {}, not '{text}'",
                range.start(),
                range.end()
            )
        };
        let trimmed = text.trim();
        let in_bytes = matches!(
            self,
            Self::RecordSize | Self::RingBufferSize | Self::MaxQueryMemory | Self::MaxSymbolMemory
        );
        let (digits, shift) = match trimmed.char_indices().last() {
            Some((at, 'k' | 'K')) if in_bytes => (&trimmed[..at], 10),
            Some((at, 'm' | 'M')) if in_bytes => (&trimmed[..at], 20),
            Some((at, 'g' | 'G')) if in_bytes => (&trimmed[..at], 30),
            _ => (trimmed, 0),
        };
        let value = digits.parse::<i64>().ok().with_context(expected)?.saturating_mul(1 << shift);
        ensure!(range.contains(&value), expected());
        Ok(if self == Self::RingBufferSize {
            (value as usize).next_power_of_two().max(crate::arch::page_size()) as i64
        } else {
            value
        })
    }
}

/// A value for every variable.
#[derive(Clone, Debug)]
pub struct Variables(Vec<i64>);

impl Default for Variables {
    fn default() -> Self {
        Self(DEFINITIONS.iter().map(|definition| definition.default).collect())
    }
}

impl Variables {
    pub fn get(&self, variable: Variable) -> i64 {
        self.0[variable as usize]
    }

    /// `value` comes from [`Variable::parse`].
    pub fn set(&mut self, variable: Variable, value: i64) {
        self.0[variable as usize] = value;
    }

    pub fn capacity(&self, variable: Variable) -> usize {
        usize::try_from(self.get(variable)).unwrap_or(variable.definition().ceiling)
    }

    /// `None` is for ever.
    pub fn duration(&self, variable: Variable) -> Option<Duration> {
        u64::try_from(self.get(variable)).ok().map(Duration::from_secs)
    }
}

/// The variable that sizes the instances of a kind of lock, and the one that sizes its instruments.
pub(super) const fn synch_sizes(kind: SynchKind) -> (Variable, Variable) {
    match kind {
        SynchKind::Mutex => (Variable::MutexInstances, Variable::MutexClasses),
        SynchKind::Rwlock => (Variable::RwlockInstances, Variable::RwlockClasses),
        SynchKind::Cond => (Variable::CondInstances, Variable::CondClasses),
        SynchKind::Sem => (Variable::SemInstances, Variable::SemClasses),
        SynchKind::Barrier => (Variable::BarrierInstances, Variable::BarrierClasses),
        SynchKind::Futex => (Variable::FutexInstances, Variable::FutexClasses),
    }
}

pub(super) const fn io_size(kind: IoKind) -> Variable {
    match kind {
        IoKind::File => Variable::FileInstances,
        IoKind::Socket => Variable::SocketInstances,
        IoKind::Pipe => Variable::PipeInstances,
        IoKind::Other => Variable::OtherInstances,
    }
}

/// The history of each thread, and the long one.
pub(super) const fn history_sizes(tier: Tier) -> [Variable; 2] {
    match tier {
        Tier::Wait => [Variable::HistorySize, Variable::HistoryLongSize],
        Tier::Stage => [Variable::StagesHistorySize, Variable::StagesHistoryLongSize],
        Tier::Statement => [Variable::StatementsHistorySize, Variable::StatementsHistoryLongSize],
    }
}
