//! Loads the object, and attaches and detaches its tracepoints.

use std::{
    io::Read as _,
    os::fd::{AsFd as _, AsRawFd as _, OwnedFd, RawFd},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
};

use anyhow::{Context as _, Result, anyhow, bail};
use aya::{
    Btf, Ebpf, EbpfLoader,
    programs::{
        BtfTracePoint, Iter, PerfEvent, Program, ProgramError,
        perf_event::{PerfEventConfig, PerfEventLink, PerfEventScope, SamplePolicy, SoftwareEvent},
        tp_btf::BtfTracePointLink,
    },
};
use collector_common::{Constants, CpuRingShape, ListedThread};

use super::{layout, link::link, mapped::Plain, perf, requirements, shared::SharedMap};
use crate::{arch, clock};

const SYSTEM_CALLS: [&str; 2] = ["sys_enter", "sys_exit"];
const PERF_SYSTEM_CALLS: [&str; 2] = ["perf_sys_enter", "perf_sys_exit"];
pub(super) const SAMPLER: &str = "cpu_sample";

/// What is missing if a program cannot be attached, for the programs that are not essential. A
/// kernel that has no io_uring has no requests to miss.
pub(super) const OPTIONAL: [(&str, Option<&str>); 4] = [
    (SAMPLER, Some("CPU samples")),
    ("page_fault_user", Some("the files of page faults")),
    ("io_uring_submit", None),
    ("io_uring_complete", None),
];

/// The loaded programs, shared by the thread that drains the ring and the one that places uprobes.
#[derive(Clone)]
pub struct Programs(Arc<Mutex<Ebpf>>);

/// Dropping it detaches the program.
pub struct Tracepoint {
    _link: Link,
    /// Open for as long as the programs are loaded.
    pub(super) program: RawFd,
}

#[expect(dead_code, reason = "a link is only dropped")]
enum Link {
    Raw(BtfTracePointLink),
    Perf(OwnedFd),
    EachCpu(Vec<PerfEventLink>),
}

impl Programs {
    /// `ring_size` is a power of two.
    pub(super) fn load(
        ring_size: u32,
        cpu_rings: CpuRingShape,
        shared: &SharedMap,
    ) -> Result<Self> {
        requirements::ensure_met()?;
        Ok(Self(Arc::new(Mutex::new(load_object(ring_size, cpu_rings, shared)?))))
    }

    pub(super) fn attach_tracepoint(&self, name: &str) -> Result<Tracepoint> {
        if SYSTEM_CALLS.contains(&name) {
            self.system_call_tracepoint(name)
        } else if matches!(self.lock().program(name), Some(Program::PerfEvent(_))) {
            // Where page faults have no tracepoint.
            self.attach_on_each_cpu(name, SoftwareEvent::PageFaults, 1)
        } else {
            self.tracepoint(name)
        }
    }

    /// Runs the sampler on each CPU's software clock, which virtual machines have too.
    pub(super) fn attach_sampler(&self, hertz: u64) -> Result<Tracepoint> {
        self.attach_on_each_cpu(SAMPLER, SoftwareEvent::CpuClock, 1_000_000_000 / hertz.max(1))
    }

    fn attach_on_each_cpu(
        &self,
        name: &str,
        event: SoftwareEvent,
        period: u64,
    ) -> Result<Tracepoint> {
        let mut ebpf = self.lock();
        let program: &mut PerfEvent = program(&mut ebpf, name)?.try_into()?;
        let attach = |cpu| {
            let link = program.attach(
                PerfEventConfig::Software(event),
                PerfEventScope::AllProcessesOneCpu { cpu },
                SamplePolicy::Period(period),
                false,
            )?;
            program.take_link(link)
        };
        let cpus = aya::util::online_cpus().map_err(|(_, error)| error)?;
        let links = cpus.into_iter().map(attach).collect::<Result<_, _>>()?;
        Ok(Tracepoint { _link: Link::EachCpu(links), program: program.fd()?.as_fd().as_raw_fd() })
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Ebpf> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn tracepoint(&self, name: &str) -> Result<Tracepoint> {
        let mut ebpf = self.lock();
        let program: &mut BtfTracePoint = program(&mut ebpf, name)?.try_into()?;
        let link =
            program.attach().with_context(|| format!("cannot attach to the tracepoint {name}"))?;
        log::debug!("attached to the tracepoint {name}");
        let fd = program.fd()?.as_fd().as_raw_fd();
        Ok(Tracepoint { _link: Link::Raw(program.take_link(link)?), program: fd })
    }

    /// `sys_enter` or `sys_exit`. Where a raw tracepoint's program can be preempted, and its next
    /// runs skipped, this goes through perf, which keeps preemption off.
    fn system_call_tracepoint(&self, name: &str) -> Result<Tracepoint> {
        if requirements::preempts_probes() {
            match self.perf_tracepoint(name) {
                Ok(tracepoint) => return Ok(tracepoint),
                Err(error) => log::debug!("cannot attach to raw_syscalls:{name}: {error:#}"),
            }
            let mut ebpf = self.lock();
            let raw = program(&mut ebpf, name)?;
            if raw.fd().is_err() {
                verify(name, raw, &Btf::from_sys_fs().context("cannot read the kernel's BTF")?)?;
            }
        }
        self.tracepoint(name)
    }

    fn perf_tracepoint(&self, name: &str) -> Result<Tracepoint> {
        let mut ebpf = self.lock();
        let program = program(&mut ebpf, &format!("perf_{name}"))?.fd()?.as_fd();
        let link = perf::attach(program, name)?;
        log::debug!("attached to the tracepoint {name}, through perf");
        Ok(Tracepoint { _link: Link::Perf(link), program: program.as_raw_fd() })
    }

    /// Every thread in our pid namespace, from the kernel's task iterator.
    pub(super) fn list_threads(&self) -> Vec<ListedThread> {
        let read = || {
            let (mut ebpf, mut bytes) = (self.lock(), Vec::new());
            let iterator: &mut Iter = program(&mut ebpf, "list_threads")?.try_into()?;
            let link = iterator.attach()?;
            iterator.take_link(link)?.into_file()?.read_to_end(&mut bytes)?;
            anyhow::Ok(bytes)
        };
        // Without it, less is known of the threads that were asleep at the attach.
        let bytes =
            read().inspect_err(|it| log::debug!("no task iterator: {it:#}")).unwrap_or_default();
        bytes.chunks_exact(size_of::<ListedThread>()).map(bytemuck::pod_read_unaligned).collect()
    }
}

pub(super) fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Program> {
    ebpf.program_mut(name).with_context(|| format!("the probe {name} is missing from the object"))
}

fn verify(name: &str, program: &mut Program, btf: &Btf) -> Result<()> {
    let loaded = match program {
        // Linux 6.4 renamed it.
        Program::BtfTracePoint(tracepoint) if name == "io_uring_submit" => {
            tracepoint.load("io_uring_submit_req", btf).or_else(|error| match error {
                ProgramError::Btf(_) => tracepoint.load("io_uring_submit_sqe", btf),
                other => Err(other),
            })
        }
        Program::BtfTracePoint(tracepoint) => tracepoint.load(name, btf),
        Program::PerfEvent(sampler) => sampler.load(),
        Program::TracePoint(tracepoint) => tracepoint.load(),
        Program::UProbe(uprobe) => uprobe.load(),
        Program::Iter(iterator) => iterator.load("task", btf),
        _ => Ok(()),
    };
    loaded.map_err(|error| match error {
        ProgramError::LoadError { io_error, verifier_log } => {
            log::debug!("the verifier's log for {name}:\n{verifier_log}");
            anyhow!("the kernel refused the probe {name}: {io_error}; -v shows the verifier's log")
        }
        other => anyhow!(other).context(format!("cannot load the probe {name}")),
    })
}

/// An optional program's failure shows when it is attached.
fn verify_unless_optional(name: &str, program: &mut Program, btf: &Btf) -> Result<()> {
    match verify(name, program, btf) {
        Err(error) if OPTIONAL.iter().any(|it| it.0 == name) => log::debug!("{error:#}"),
        other => other?,
    }
    Ok(())
}

fn load_object(ring_size: u32, cpu_rings: CpuRingShape, shared: &SharedMap) -> Result<Ebpf> {
    // aya reads the kernel's BTF for the loader and keeps it to itself, so it reads it twice.
    let (kernel, btf, mut loader) = thread::scope(|scope| {
        let (kernel, btf) = (scope.spawn(layout::read), scope.spawn(Btf::from_sys_fs));
        let loader = EbpfLoader::new();
        (kernel.join(), btf.join(), loader)
    });
    let (Ok(kernel), Ok(btf)) = (kernel, btf) else { bail!("cannot read the kernel's BTF") };
    let (kernel, btf) = (kernel?, btf.context("cannot read the kernel's BTF")?);
    let constants = Constants {
        layout: kernel.layout,
        ring_size,
        cpu_rings,
        page_size: arch::page_size() as u32,
        address_bits: arch::address_bits(),
        tick_nanos: clock::tick().0.try_into()?,
        pid_namespace: requirements::own_pid_namespace().unwrap_or(0),
        file_type: kernel.cast.map_or(0, |cast| cast.file_type),
        regs_type: kernel.cast.map_or(0, |cast| cast.regs_type),
    };
    let object =
        link(arch::OBJECT, &constants, shared.fd(), kernel.cast.map(|cast| cast.function))?;
    let (calls, log_level) = (Plain(*arch::calls::TABLE), log::max_level() as u8);
    let mut ebpf = loader
        .override_global("CALLS", &calls, true)
        .override_global(aya_log::LEVEL, &log_level, true)
        .map_max_entries("RING", ring_size)
        .map_max_entries("CPU_POSITIONS", cpu_rings.cpus)
        .map_max_entries("CPU_ENTRIES", cpu_rings.entries())
        .load(bytemuck::cast_slice(&object))
        .context("cannot create the eBPF maps")?;
    let unused = if requirements::preempts_probes() { SYSTEM_CALLS } else { PERF_SYSTEM_CALLS };
    thread::scope(|scope| {
        let btf = &btf;
        let verifiers: Vec<_> = ebpf
            .programs_mut()
            .filter(|(name, _)| !unused.contains(name))
            .map(|(name, it)| scope.spawn(move || verify_unless_optional(name, it, btf)))
            .collect();
        verifiers
            .into_iter()
            .try_for_each(|it| it.join().map_err(|_| anyhow!("cannot load a probe"))?)
    })?;
    Ok(ebpf)
}
