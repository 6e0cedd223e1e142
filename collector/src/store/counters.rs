//! The lost counters and memory instruments that no variable sizes. To add one, add a row.

macro_rules! counters {
    ($($variant:ident $lost:expr, $memory:expr, $about:literal;)+) => {
        /// A loss or a buffer that no variable sizes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Counter { $($variant),+ }

        impl Counter {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// `Performance_schema_<lost>_lost`
            pub const fn lost(self) -> Option<&'static str> {
                match self { $(Self::$variant => $lost),+ }
            }

            /// `memory/performance_schema/<memory>`
            pub const fn memory(self) -> Option<&'static str> {
                match self { $(Self::$variant => $memory),+ }
            }

            pub const fn about(self) -> &'static str {
                match self { $(Self::$variant => $about),+ }
            }
        }
    };
}

counters! {
    RingEvents Some("ring_events"), None, "Waits that did not fit in the ring. They count only in the summaries by event name; raise ring_buffer_size";
    RingLifecycle Some("ring_lifecycle"), None, "Records of threads, programs and libraries that did not fit in the ring; raise ring_buffer_size";
    Slots Some("thread_slots"), None, "Waits that were not seen, because the kernel had no slot for their thread";
    CompatCalls Some("compat_calls"), None, "32-bit system calls, which are skipped";
    Arguments Some("arguments"), None, "Waits whose path, mapped file or lock type could not be read";
    StackCopies Some("stack_copies"), None, "Long waits that came without their stacks, to spare the ring; raise ring_buffer_size or stack_threshold";
    Releases Some("lock_releases"), None, "Unlock and destroy calls that did not fit in the ring, so some hold times are missing; raise ring_buffer_size";
    Spans Some("function_events"), None, "Entries and exits of your own instruments that did not fit in the ring. Those calls are missing from every table; raise ring_buffer_size";
    FinalTimes Some("thread_times"), None, "Threads that ended while the kernel had no room for their times, which are short of the last stretch";
    Contenders Some("contenders"), None, "Waits for a CPU whose contender found no room in the kernel, and is missing from cpu_contenders";
    Samples Some("cpu_samples"), None, "CPU samples that did not fit in the ring; raise ring_buffer_size";
    Requests Some("io_uring_requests"), None, "io_uring requests that did not fit in the kernel's map or in the ring; raise ring_buffer_size";
    KernelFunctions Some("kernel_functions"), Some("kernel_functions"), "Long waits whose kernel function found no room among the 4,096";
    Targets Some("targets"), None, "Always 0: the kernel has room for every pid";
    Cgroups Some("cgroup_starts"), None, "Times that the cgroup was removed and made again, after which up to 2 s of its waits were not seen";
    Abandoned Some("unfinished_waits"), None, "Waits that were still going on grace_period after global_instrumentation was switched off, when the probes came off";
    Nesting Some("locker"), None, "Calls of your own instruments that were dropped because 64 were open in one thread";
    Names Some("object_names"), Some("names"), "Waits on a file or socket whose name did not arrive";
    Uprobes Some("uprobe_calls"), None, "Programs that ran for a time without their uprobes, during which only the calls that blocked were seen";
    Gaps Some("probe_gaps"), None, "Rows that did not fit in probe_gaps, which holds 1,024";
    SkippedCalls Some("skipped_call_probes"), None, "Times that the kernel skipped a system-call probe, in any process, because its last run on that CPU had been preempted. Each may be a wait that is missing from every table; `waitscope doctor` says how to avoid it";
    SkippedLifecycle Some("skipped_lifecycle_probes"), None, "Times that the kernel skipped a probe on fork, exec, exit or rename, in any process. The agent recovers from /proc, but a new child's first second of waits may be missing";
    Descriptors Some("descriptors"), None, "Seconds in which the agent had reached its limit on open files, which costs names, lines, blockers and uprobes; raise it with ulimit -n";
    Symbols Some("modules"), Some("symbols"), "Programs and libraries, or parts of them, that were unreadable, damaged or too large, which costs their names and lines; for the last, raise max_symbol_memory";
    Runtimes Some("runtime_frames"), None, "Call sites in Python, Java or PostgreSQL whose structures were corrupt or not known, and which have their native names";
    Goroutines Some("goroutine_events"), None, "Times that a goroutine parked or was made ready and there was no room for that, so its wait is missing; raise ring_buffer_size";
    HistorySeconds Some("history_seconds"), None, "Seconds that --record could not write, because the disk was full, failing or too slow. They are gaps in the history";
    UnknownRecords Some("unknown_records"), None, "Records in the ring that the agent could not decode, which is a bug in waitscope";
    Current None, Some("events_waits_current"), "";
    Histograms None, Some("events_waits_histogram_by_event_name"), "";
    Instruments None, Some("setup_instruments"), "";
    LiveTasks None, Some("live_tasks"), "";
    Tokens None, Some("object_tokens"), "";
    Batch None, Some("batch"), "";
    KernelMaps None, Some("kernel_maps"), "";
}
