//! The real [`Kernel`]: the loaded programs and their maps.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    os::fd::{AsFd as _, AsRawFd as _, RawFd},
    sync::atomic::Ordering::{Relaxed, SeqCst},
};

use anyhow::{Context as _, Result, bail, ensure};
use aya::{
    Ebpf,
    maps::{Array, HashMap, Map, MapData, MapError},
};
use aya_log::EbpfLogger;
use collector_common::{
    ChainHash, Contention, Control, CpuRingShape, KernelAddress, ListedThread, Loss, Namespace,
    Nanos, Pid, RuleIndex, RuntimeLayout, Slot, ThreadTimes, Tid, UNWIND_RULES, UnwindRule,
    WakerName,
};

use super::{
    cpu_rings::CpuRings,
    kernel::{Kernel, MapMemory, Overflow},
    load::{OPTIONAL, Programs, SAMPLER, Tracepoint},
    mapped::Plain,
    overflow::OverflowReader,
    requirements,
    ring::RingBuffer,
    scheduler::SchedulerMaps,
    shared::SharedMap,
    slots::Slots,
};
use crate::{arch, clock, text};

pub struct Bpf {
    programs: Programs,
    attached: BTreeMap<&'static str, Tracepoint>,
    /// The descriptor of each program that has ever been attached.
    program_fds: BTreeMap<&'static str, RawFd>,
    /// The optional programs that could not be attached.
    unavailable: BTreeSet<&'static str>,
    sample_hertz: u64,
    map_fds: Vec<RawFd>,
    shared: SharedMap,
    /// Some unwind rule has been cached since they were last cleared.
    has_rules: Cell<bool>,
    slots: Slots,
    muted: HashMap<MapData, u32, u8>,
    runtimes: HashMap<MapData, u32, Plain<RuntimeLayout>>,
    overflow: OverflowReader,
    scheduler: SchedulerMaps,
    logger: EbpfLogger<&'static dyn log::Log>,
}

impl Bpf {
    /// Loads the programs, and attaches none. `ring_size` is a power of two.
    pub fn load(ring_size: u32, sample_hertz: u64) -> Result<(Self, RingBuffer)> {
        let shared = SharedMap::create()?;
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?;
        let shape = CpuRingShape::new(ring_size, cpus.try_into()?);
        let programs = Programs::load(ring_size, shape, &shared)?;
        let ebpf = &mut *programs.lock();
        let maps = ebpf.maps().filter_map(|(_, map)| data(map));
        let bpf = Self {
            programs: programs.clone(),
            attached: BTreeMap::new(),
            program_fds: BTreeMap::new(),
            unavailable: BTreeSet::from_iter((sample_hertz == 0).then_some(SAMPLER)),
            sample_hertz,
            map_fds: maps.map(|map| map.fd().as_fd().as_raw_fd()).chain([shared.fd()]).collect(),
            shared,
            slots: Slots(take(ebpf, "SLOTS")?),
            muted: take(ebpf, "MUTED")?,
            has_rules: Cell::new(false),
            runtimes: take(ebpf, "RUNTIMES")?,
            overflow: OverflowReader::new(take(ebpf, "OVERFLOW_TOTALS")?),
            scheduler: SchedulerMaps {
                final_times: take(ebpf, "FINAL_TIMES")?,
                contention: take(ebpf, "CONTENTION")?,
                symbols: take(ebpf, "KERNEL_SYMBOLS")?,
                taken: hashbrown::HashMap::new(),
            },
            logger: EbpfLogger::init(ebpf)?,
        };
        let Map::RingBuf(ring) = take_map(ebpf, "RING")? else { bail!("the probes have no ring") };
        let fd = |name| ebpf.map(name).and_then(data).map(MapData::fd).context("a map is missing");
        let cpu_rings = CpuRings::new(shape, fd("CPU_POSITIONS")?, fd("CPU_ENTRIES")?)?;
        Ok((bpf, RingBuffer::new(ring, ring_size, cpu_rings)?))
    }

    /// For the thread that attaches uprobes.
    pub fn programs(&self) -> Programs {
        self.programs.clone()
    }

    /// The program on `task_rename` learns our pid namespace when one of our threads is renamed.
    fn teach_namespace(&self) -> Result<()> {
        if requirements::own_pid_namespace().is_some() {
            nix::sys::prctl::set_name(&nix::sys::prctl::get_name()?)?;
            let ebpf = self.programs.lock();
            let map: Array<_, Plain<Namespace>> =
                ebpf.map("NAMESPACE").context("a map is missing")?.try_into()?;
            ensure!(map.get(&0, 0)?.0.address != 0, "the probes cannot find this pid namespace");
        }
        Ok(())
    }
}

const PIDS_PER_WORD: u32 = u64::BITS;

impl Kernel for Bpf {
    fn now(&self) -> Nanos {
        clock::now()
    }

    fn attach(&mut self, program: &'static str) -> Result<()> {
        if self.attached.contains_key(program) || self.unavailable.contains(program) {
            return Ok(());
        }
        let attached = match program {
            SAMPLER => self.programs.attach_sampler(self.sample_hertz),
            _ => self.programs.attach_tracepoint(program),
        };
        let tracepoint = match (attached, OPTIONAL.iter().find(|it| it.0 == program)) {
            (Err(error), Some((_, missing))) => {
                match missing {
                    Some(missing) => log::warn!("warning: {missing} are not recorded: {error:#}"),
                    None => log::debug!("{error:#}"),
                }
                self.unavailable.insert(program);
                return Ok(());
            }
            (attached, _) => attached?,
        };
        self.program_fds.insert(program, tracepoint.program);
        self.attached.insert(program, tracepoint);
        if program == "task_rename" { self.teach_namespace() } else { Ok(()) }
    }

    fn detach(&mut self, program: &'static str) {
        self.attached.remove(program);
    }

    fn skipped_runs(&self, program: &'static str) -> u64 {
        self.program_fds.get(program).and_then(|&fd| fdinfo(fd, "recursion_misses:")).unwrap_or(0)
    }

    fn list_threads(&self) -> Vec<ListedThread> {
        self.programs.list_threads()
    }

    fn set_control(&mut self, control: &Control) {
        self.shared.set_control(control);
    }

    fn set_traced(&self, pid: Pid, traced: bool) {
        if let Some(word) = self.shared.targets().get((pid.0 / PIDS_PER_WORD) as usize) {
            let bit = 1 << (pid.0 % PIDS_PER_WORD);
            if traced {
                word.fetch_or(bit, SeqCst)
            } else {
                word.fetch_and(!bit, SeqCst)
            };
        }
    }

    fn is_traced(&self, pid: Pid) -> bool {
        let word = self.shared.targets().get((pid.0 / PIDS_PER_WORD) as usize);
        word.is_some_and(|word| word.load(Relaxed) >> (pid.0 % PIDS_PER_WORD) & 1 != 0)
    }

    fn traced(&self) -> Vec<Pid> {
        let used = (0..).zip(self.shared.targets()).filter(|(_, word)| word.load(Relaxed) != 0);
        let pids = used.flat_map(|(at, _)| at * PIDS_PER_WORD..(at + 1) * PIDS_PER_WORD);
        pids.map(Pid).filter(|&pid| self.is_traced(pid)).collect()
    }

    /// With all taken it evicts a hashed place at random, so that two rules cannot keep evicting each other.
    fn cache_unwind_rule(&self, last: &mut RuleIndex, chain: ChainHash, rule: UnwindRule) {
        let word = |index: RuleIndex| self.shared.unwind_rule(index);
        let candidates @ [_, hashed @ ..] = last.candidates(chain);
        let find = |test: &dyn Fn(UnwindRule) -> bool| {
            candidates.into_iter().find(|&it| test(UnwindRule(word(it).load(Relaxed))))
        };
        let place = find(&|old| old.is_for(chain)).or_else(|| find(&|it| it == UnwindRule::EMPTY));
        // The lowest bits of some processors' counters never change.
        let random = || hashed[(arch::cycles() >> u8::BITS) as usize % hashed.len()];
        *last = place.unwrap_or_else(random);
        word(*last).store(rule.0, Relaxed);
        self.has_rules.set(true);
    }

    fn clear_unwind_rules(&self) {
        if !self.has_rules.take() {
            return;
        }
        for index in (0..UNWIND_RULES).map(RuleIndex) {
            self.shared.unwind_rule(index).store(UnwindRule::EMPTY.0, Relaxed);
        }
    }

    fn set_runtime(&mut self, pid: Pid, layout: Option<RuntimeLayout>) -> bool {
        match layout {
            Some(layout) => self.runtimes.insert(pid.0, Plain(layout), 0).is_ok(),
            None => self.runtimes.remove(&pid.0).is_ok(),
        }
    }

    fn slot(&self, tid: Tid) -> Option<Slot> {
        self.slots.copy(&self.shared, tid)
    }

    fn remove_slot(&mut self, tid: Tid) {
        self.slots.remove(&self.shared, tid);
    }

    fn set_muted(&mut self, tid: Tid, muted: bool) {
        let _ = if muted { self.muted.insert(tid.0, 1, 0) } else { self.muted.remove(&tid.0) };
    }

    fn losses(&self, cause: Loss) -> u64 {
        self.shared.losses(cause).load(Relaxed)
    }

    fn take_overflow(&mut self, epoch: u32) -> Vec<Overflow> {
        self.overflow.take(epoch)
    }

    fn take_final_times(&mut self, tid: Tid) -> Option<ThreadTimes> {
        self.scheduler.take_final_times(tid)
    }

    fn ended_threads(&self) -> Vec<Tid> {
        self.scheduler.ended_threads()
    }

    fn take_contention(&mut self) -> Vec<(Contention, Nanos)> {
        self.scheduler.take_contention(&self.shared)
    }

    fn kernel_symbol(&self, address: KernelAddress) -> Option<String> {
        self.scheduler.symbol(address)
    }

    fn waker_name(&self, pid: Pid) -> Option<String> {
        let words = self.shared.waker_name(pid).each_ref().map(|it| it.load(Relaxed));
        let kept: WakerName = bytemuck::must_cast(words);
        (kept.pid == pid).then(|| text::from_c_string(&kept.name))
    }

    fn flush_log(&mut self) {
        self.logger.flush();
    }

    fn map_memory(&self) -> MapMemory {
        let bytes = self.map_fds.iter().filter_map(|&fd| fdinfo(fd, "memlock:")).sum();
        MapMemory { maps: self.map_fds.len() as u64, bytes }
    }
}

/// A number that the kernel shows for one of our maps or programs.
fn fdinfo(fd: RawFd, key: &str) -> Option<u64> {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{fd}")).ok()?;
    info.lines().find_map(|line| line.strip_prefix(key)?.trim().parse().ok())
}

fn take_map(ebpf: &mut Ebpf, name: &str) -> Result<Map> {
    ebpf.take_map(name).with_context(|| format!("the probes have no map {name}"))
}

fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    Ok(take_map(ebpf, name)?.try_into()?)
}

fn data(map: &Map) -> Option<&MapData> {
    match map {
        Map::Array(data) | Map::HashMap(data) | Map::PerCpuArray(data) | Map::RingBuf(data) => {
            Some(data)
        }
        _ => None,
    }
}
