//! Loads `collector-ebpf/floor`.

use std::num::NonZeroU32;

use anyhow::{Context as _, Result};
use aya::{
    Btf, Ebpf, EbpfLoader,
    maps::{MapData, RingBuf},
    programs::{BtfTracePoint, UProbe, tp_btf::BtfTracePointLink, uprobe::UProbeScope},
};
use waitscope::{
    instrument::Family,
    process::{FileLocation, MemoryBudget, Modules},
};

use crate::{lab::Lab, target::Target};

#[derive(Clone, Copy)]
pub enum Floor {
    Empty,
    Bare,
    EmptyScheduler,
    BareScheduler,
    /// An empty program on each instruction that `--uprobes mutex` picks.
    Breakpoints,
}

/// Loaded once, so that it can be attached for many short runs. Dropping it detaches it.
pub struct Loaded {
    ebpf: Ebpf,
    ring: RingBuf<MapData>,
    programs: Vec<String>,
    links: Vec<BtfTracePointLink>,
}

impl Floor {
    pub fn load(self, lab: &Lab, target: Target<'_>) -> Result<Loaded> {
        let (pid, cgroup) = match target {
            Target::Pid(pid) => (pid, 0),
            Target::Cgroup(cgroup) => (0, cgroup.id),
        };
        let mut ebpf = EbpfLoader::new()
            .override_global("TARGET", &pid, true)
            .override_global("CGROUP", &cgroup, true)
            .load_file(&lab.floor)?;
        let (calls, scheduler) = (["sys_exit", "sys_enter"], ["sched_waking", "sched_switch"]);
        let programs = match self {
            Self::Empty => for_tracepoints(&mut ebpf, "empty", calls)?,
            Self::Bare => for_tracepoints(&mut ebpf, "bare", calls)?,
            Self::EmptyScheduler => for_tracepoints(&mut ebpf, "empty", scheduler)?,
            Self::BareScheduler => for_tracepoints(&mut ebpf, "bare", scheduler)?,
            Self::Breakpoints => on_mutexes(&mut ebpf, lab, pid).map(|()| Vec::new())?,
        };
        let ring = ebpf.take_map("RING").context("the ring is missing")?.try_into()?;
        Ok(Loaded { ebpf, ring, programs, links: Vec::new() })
    }
}

impl Loaded {
    pub fn attach(&mut self) -> Result<()> {
        for name in &self.programs {
            let program = program(&mut self.ebpf, name)?;
            let link = program.attach()?;
            self.links.push(program.take_link(link)?);
        }
        Ok(())
    }

    /// Empties the ring too, since a push into a full one would cost less.
    pub fn detach(&mut self) {
        self.links.clear();
        while self.ring.next().is_some() {}
    }
}

fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut BtfTracePoint> {
    Ok(ebpf.program_mut(name).context("a program is missing")?.try_into()?)
}

/// Loads the programs, and gives their names.
fn for_tracepoints(ebpf: &mut Ebpf, kind: &str, tracepoints: [&str; 2]) -> Result<Vec<String>> {
    let btf = Btf::from_sys_fs()?;
    let load = |tracepoint: &str| {
        let name = format!("{kind}_{}", tracepoint.rsplit('_').next().unwrap_or_default());
        program(ebpf, &name)?.load(tracepoint, &btf)?;
        Ok(name)
    };
    tracepoints.into_iter().map(load).collect()
}

fn on_mutexes(ebpf: &mut Ebpf, lab: &Lab, pid: u32) -> Result<()> {
    let path = lab.path("lib/libc.so.6");
    let mut modules = Modules::new(MemoryBudget::new(Default::default(), u64::MAX, || ()));
    let libc = modules.open("libc.so.6", None, [FileLocation::Link(path.clone())].into_iter(), &[]);
    let program: &mut UProbe =
        ebpf.program_mut("empty_call").context("a program is missing")?.try_into()?;
    program.load()?;
    let pid = NonZeroU32::new(pid).context("pid 0")?;
    for function in libc.library_functions().iter().filter(|it| it.families == [Family::Mutex]) {
        for &(address, _) in function.points.iter().flatten() {
            let offset = libc.file_offset(address).context("a probe is outside the file")?;
            program.attach(offset, &path, UProbeScope::OneProcess(pid))?;
        }
    }
    Ok(())
}
