//! Loads the probes, attaches them and reads their maps. The only module that knows aya.

mod layout;
mod record;
pub mod requirements;
mod ring;
mod spills;
mod uprobes;

use std::{
    io::Read as _,
    os::fd::{AsFd as _, AsRawFd as _},
};

use anyhow::{Context as _, Result, anyhow, bail};
use aya::{
    Btf, Ebpf, EbpfLoader,
    maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray},
    programs::{BtfTracePoint, Iter, ProgramError, UProbe, iter::IterLink},
};
use aya_log::EbpfLogger;
use collector_common::{
    Constants, Control, Loss, Pid, Sleeper, Slot, Switches, TargetState, Tid, Wait,
};

pub use self::{
    record::Record,
    ring::{Ring, Waker},
    spills::Spilled,
    uprobes::{Cookie, Uprobe},
};
use crate::{arch, clock};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../ebpf/probes.o");

/// Exit before entry, so that no wait begins that cannot end.
const TRACEPOINTS: [&str; 7] = [
    "sched_process_exit",
    "sched_process_exec",
    "sched_process_fork",
    "task_rename",
    "sched_waking",
    "sys_exit",
    "sys_enter",
];

/// Lends bytemuck's proof that a type is plain data to aya.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Plain<T>(T);

// SAFETY: `bytemuck::Pod` asks for more than aya does.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

pub struct Probes {
    control: Control,
    control_map: Array<MapData, Plain<Control>>,
    targets: HashMap<MapData, u32, u8>,
    slots: HashMap<MapData, u32, Plain<Slot>>,
    muted: HashMap<MapData, u32, u8>,
    losses: PerCpuArray<MapData, u64>,
    spills: spills::Spills,
    logger: EbpfLogger<&'static dyn log::Log>,
    map_fds: Vec<i32>,
    sleepers: Option<IterLink>,
}

/// Keeps the programs attached.
pub struct Programs(Ebpf);

fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    Ok(ebpf.take_map(name).with_context(|| format!("the probes have no map {name}"))?.try_into()?)
}

fn map_fd(map: &Map) -> Option<i32> {
    match map {
        Map::Array(data) | Map::HashMap(data) | Map::PerCpuArray(data) | Map::RingBuf(data) => {
            Some(data.fd().as_fd().as_raw_fd())
        }
        _ => None,
    }
}

fn explain(error: ProgramError, name: &str) -> anyhow::Error {
    match error {
        ProgramError::LoadError { io_error, verifier_log } => {
            log::debug!("the verifier's log for {name}:\n{verifier_log}");
            anyhow!("the kernel refused the probe {name}: {io_error}; -v shows the verifier's log")
        }
        other => anyhow!(other).context(format!("cannot load the probe {name}")),
    }
}

/// Loads and attaches the kernel probes, with no targets yet. `ring_size` is a power of two.
pub fn load(ring_size: u32) -> Result<(Programs, Probes, Ring)> {
    requirements::ensure_met()?;
    // Three readings of the kernel's BTF, each of which takes a while.
    let (layout, btf, mut loader) = std::thread::scope(|scope| {
        let (layout, btf) = (scope.spawn(layout::read), scope.spawn(Btf::from_sys_fs));
        let loader = EbpfLoader::new();
        (layout.join(), btf.join(), loader)
    });
    let (Ok(layout), Ok(btf)) = (layout, btf) else { bail!("cannot read the kernel's BTF") };
    let (layout, btf) = (Plain(layout?), btf.context("cannot read the kernel's BTF")?);
    let calls = Plain(*arch::calls::TABLE);
    let constants = Plain(Constants { ring_size: ring_size.into(), tick: clock::tick() });
    let log_level = log::max_level() as u8;
    let mut ebpf = loader
        .override_global("LAYOUT", &layout, true)
        .override_global("CALLS", &calls, true)
        .override_global("CONSTANTS", &constants, true)
        .override_global(aya_log::LEVEL, &log_level, true)
        .map_max_entries("RING", ring_size)
        .load(OBJECT)
        .context("cannot create the eBPF maps")?;

    for name in TRACEPOINTS {
        let program: &mut BtfTracePoint =
            ebpf.program_mut(name).context("a probe is missing from the object")?.try_into()?;
        program.load(name, &btf).map_err(|error| explain(error, name))?;
        program.attach().with_context(|| format!("cannot attach to the tracepoint {name}"))?;
        log::debug!("attached to the tracepoint {name}");
    }
    // Now, because a program cannot be loaded once its maps have been taken.
    let mut programs = Programs(ebpf);
    for name in uprobes::PROGRAMS {
        programs.uprobe(name)?.load().map_err(|error| explain(error, name))?;
    }

    let ebpf = &mut programs.0;
    let sleepers =
        sleepers(ebpf, &btf).inspect_err(|error| log::debug!("no task iterator: {error:#}")).ok();
    let probes = Probes {
        map_fds: ebpf.maps().filter_map(|(_, map)| map_fd(map)).collect(),
        control: Control::default(),
        sleepers,
        control_map: take(ebpf, "CONTROL")?,
        targets: take(ebpf, "TARGETS")?,
        slots: take(ebpf, "SLOTS")?,
        muted: take(ebpf, "MUTED")?,
        losses: take(ebpf, "LOSSES")?,
        spills: spills::Spills::new(take(ebpf, "SPILLS")?),
        logger: EbpfLogger::init(ebpf)?,
    };
    let ring = Ring::new(take(ebpf, "RING")?, ring_size)?;
    Ok((programs, probes, ring))
}

fn sleepers(ebpf: &mut Ebpf, btf: &Btf) -> Result<IterLink> {
    let program: &mut Iter = ebpf.program_mut("sleepers").context("it is missing")?.try_into()?;
    program.load("task", btf).map_err(|error| explain(error, "sleepers"))?;
    let link = program.attach()?;
    Ok(program.take_link(link)?)
}

impl Programs {
    fn uprobe(&mut self, name: &str) -> Result<&mut UProbe> {
        Ok(self.0.program_mut(name).context("the uprobe is missing")?.try_into()?)
    }
}

impl Probes {
    pub fn add_target(&mut self, pid: Pid, state: TargetState) -> Result<()> {
        self.targets.insert(pid.0, state.0, 0).context("cannot add a target")
    }

    pub fn remove_target(&mut self, pid: Pid) {
        // Fails only if the probes have removed it already.
        let _ = self.targets.remove(&pid.0);
    }

    /// Keeps a thread's waits out of the totals that the kernel holds for a full ring.
    pub fn set_muted(&mut self, tid: Tid, muted: bool) {
        let _ = if muted { self.muted.insert(tid.0, 1, 0) } else { self.muted.remove(&tid.0) };
    }

    fn change(&mut self, change: impl FnOnce(&mut Control)) {
        change(&mut self.control);
        if let Err(error) = self.control_map.set(0, Plain(self.control), 0) {
            log::error!("cannot pass the setup to the probes: {error}");
        }
    }

    pub fn set_switches(&mut self, switches: Switches) {
        self.change(|control| control.switches = switches);
    }

    /// Makes the probes send each name again when it is next used.
    pub fn forget_names(&mut self) {
        self.change(|control| control.name_epoch = control.name_epoch.wrapping_add(1));
    }

    /// Keeps the extremes of earlier spills out of later ones.
    pub fn forget_extremes(&mut self) {
        self.change(|control| control.spill_epoch = control.spill_epoch.wrapping_add(1));
    }

    /// The waits that the ring has refused since the last call.
    pub fn take_spills(&mut self) -> Vec<Spilled> {
        self.spills.take(self.control.spill_epoch)
    }

    /// The total since the probes were loaded.
    pub fn losses(&self, cause: Loss) -> u64 {
        self.losses.get(&cause.0.into(), 0).map_or(0, |counts| counts.iter().sum())
    }

    /// The registers of the targets' threads. Works once.
    pub fn take_sleepers(&mut self) -> Vec<Sleeper> {
        let mut bytes = Vec::new();
        if let Some(mut file) = self.sleepers.take().and_then(|link| link.into_file().ok()) {
            // What was read before an error is still good.
            let _ = file.read_to_end(&mut bytes);
        }
        bytes.chunks_exact(size_of::<Sleeper>()).map(bytemuck::pod_read_unaligned).collect()
    }

    /// Whether the thread has entered any call that the probes look at.
    pub fn has_seen(&self, tid: Tid) -> bool {
        self.slots.get(&tid.0, 0).is_ok()
    }

    /// The wait that a thread is in.
    pub fn wait_in_progress(&self, tid: Tid) -> Option<Wait> {
        let read = || self.slots.get(&tid.0, 0).ok().map(|slot| slot.0);
        // The kernel copies a value while a probe may be writing it: trust only two equal copies.
        let slot = read().filter(|slot| slot.waiting != 0)?;
        (read()? == slot).then_some(slot.wait)
    }

    /// Passes the probes' diagnostics to the log.
    pub fn flush_log(&mut self) {
        self.logger.flush();
    }

    /// How many maps there are, and the bytes that the kernel charges for them.
    pub fn kernel_memory(&self) -> (u64, u64) {
        let charged = |fd: &i32| {
            let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{fd}")).ok()?;
            info.lines().find_map(|line| line.strip_prefix("memlock:")?.trim().parse::<u64>().ok())
        };
        (self.map_fds.len() as u64, self.map_fds.iter().filter_map(charged).sum())
    }
}
