//! PostgreSQL: each wait's event as `pg_stat_activity` names it, and each process's type.

mod blockers;

use std::sync::Arc;

use collector_common::{Address, InnerTid, RuntimeFrame, RuntimeKind, RuntimeLayout};

use super::{
    Basis, CodeLifetime, Detected, NativeSite, Runtime, Sample, Thread, UNKNOWN_VERSION, View,
    leading_number, text_after,
};
use crate::{
    instrument::{LockIdentity, Meaning, RuntimeWait},
    process::{AddressSpace, Module},
};

/// The offsets in a `PGPROC`.
#[derive(Clone, Copy)]
struct ProcLayout {
    pid: u64,
    wait_lock: u64,
    wait_mode: u64,
    wait_event: u16,
    group_leader: u64,
}

fn proc_layout(version: u32) -> Option<ProcLayout> {
    let usual =
        ProcLayout { pid: 64, wait_lock: 112, wait_mode: 128, wait_event: 712, group_leader: 840 };
    Some(match version {
        13 => ProcLayout {
            pid: 52,
            wait_lock: 96,
            wait_mode: 112,
            wait_event: 684,
            group_leader: 816,
        },
        14..=16 => usual,
        17 => ProcLayout { pid: 60, group_leader: 848, ..usual },
        18 => ProcLayout { pid: 60, group_leader: 792, ..usual },
        _ => return None,
    })
}

/// The addresses of its variables.
#[derive(Clone, Copy)]
pub struct Globals {
    pub my_proc: u64,
    /// From version 14. A process that has no `PGPROC` has its event elsewhere.
    pub wait_event: Option<u64>,
    pub backend_type: u64,
    pub statement: u64,
}

pub struct Postgres {
    version: u32,
    globals: Globals,
    proc: ProcLayout,
}

const BACKEND_TYPES: u32 = 0;
const LWLOCK: u32 = 1;
const EXTENSION: u32 = 7;

pub(super) fn detect(module: &Module) -> Option<Detected> {
    let address = |name| module.symbol_address(name);
    let (my_proc, wait_event) = (address("MyProc")?, address("my_wait_event_info"));
    let others = address("MyBackendType").zip(address("debug_query_string"));
    let version = text_after(module, "postgres (PostgreSQL) ");
    let major = version.as_deref().and_then(leading_number);
    let start = move |at: super::Placement| {
        let moved = |address: u64| address.wrapping_add(at.bias);
        let (backend_type, statement) = others.ok_or(UNKNOWN_VERSION)?;
        let globals = Globals {
            my_proc: moved(my_proc),
            wait_event: wait_event.map(moved),
            backend_type: moved(backend_type),
            statement: moved(statement),
        };
        let postgres = major.and_then(|it| Postgres::new(it, globals)).ok_or(UNKNOWN_VERSION)?;
        Ok(Box::new(postgres) as Box<dyn Runtime>)
    };
    Some(Detected { name: "PostgreSQL", version, start: Arc::new(start) })
}

impl Postgres {
    pub fn new(version: u32, globals: Globals) -> Option<Self> {
        Some(Self { version, globals, proc: proc_layout(version)? })
    }

    /// The class's name, and that of its member with this number.
    fn names(&self, class: u32, number: u32) -> Option<(&'static str, Option<&'static str>)> {
        let prefix = format!("{} {class} ", self.version);
        let line = include_str!("names.txt").lines().find_map(|it| it.strip_prefix(&prefix))?;
        let mut names = line.split(' ');
        Some((names.next()?, names.nth(number as usize).filter(|&it| it != "?")))
    }

    fn wait(&self, info: u32) -> Option<RuntimeWait> {
        let (class, number) = (info >> 24, info & 0xffff);
        let (kind, name) = match class {
            BACKEND_TYPES => return None,
            // An extension's own names are in its memory, so they go by what the server calls them without those.
            EXTENSION => ("Extension", "Extension"),
            LWLOCK => ("LWLock", self.names(class, number)?.1.unwrap_or("extension")),
            _ => self.names(class, number).and_then(|(kind, name)| Some((kind, name?)))?,
        };
        let lock = Meaning::Lock(LockIdentity::Name);
        let (title, meaning) = match (kind, name) {
            ("Lock", "transactionid" | "tuple") => (format!("a row lock (Lock {name})"), lock),
            ("Lock", "relation") => ("a table's lock (Lock relation)".to_owned(), lock),
            ("LWLock" | "Lock", _) => (format!("{kind} {name}"), lock),
            ("Activity", _) => (format!("work ({name})"), Meaning::Idle),
            ("Client", "ClientRead") => ("its client (ClientRead)".to_owned(), Meaning::Native),
            _ => (format!("{kind} {name}"), Meaning::Native),
        };
        Some(RuntimeWait::new(&format!("postgres/{kind}/{name}"), title, meaning))
    }
}

impl Runtime for Postgres {
    fn layout(&self) -> RuntimeLayout {
        let in_proc = (self.globals.my_proc, self.proc.wait_event);
        let (root, first) = self.globals.wait_event.map_or(in_proc, |it| (it, 0));
        let kind = RuntimeKind::WAIT_EVENT;
        RuntimeLayout { kind, root: Address(root), first, ..RuntimeLayout::default() }
    }

    fn read_frames(&self, Thread { memory, .. }: Thread<'_>) -> Vec<RuntimeFrame> {
        let RuntimeLayout { root, first, .. } = self.layout();
        let info = memory.pointer(root.0, 0).and_then(|it| memory.get::<u32>(it, first.into()));
        vec![RuntimeFrame { instruction: info.unwrap_or(0).into(), ..RuntimeFrame::default() }]
    }

    fn examine(
        &mut self,
        _: Thread<'_>,
        _: &mut AddressSpace,
        sample: Sample<'_>,
        _: NativeSite,
    ) -> Option<View> {
        let Some([event]) = sample.frames else { return Some(View::native(Basis::Uncertain)) };
        let wait = match event.instruction {
            0 => None,
            info => Some(self.wait(info as u32)?),
        };
        Some(View { wait, ..View::native(Basis::Frames(vec![CodeLifetime::Permanent])) })
    }

    fn owner(&mut self, thread: Thread<'_>, wait: &RuntimeWait, _: Address) -> Option<InnerTid> {
        // A lightweight lock does not record its holders.
        wait.instrument.as_ref().filter(|it| it.contains("/Lock/"))?;
        blockers::first(thread.memory, self.proc, thread.memory.pointer(self.globals.my_proc, 0)?)
    }

    fn thread_name(
        &mut self,
        thread: Thread<'_>,
        _: &mut AddressSpace,
        _: Option<Sample<'_>>,
    ) -> Option<String> {
        let number = thread.memory.get(self.globals.backend_type, 0)?;
        Some(self.names(BACKEND_TYPES, number)?.1?.replace('_', " "))
    }

    fn statement(&self, Thread { memory, .. }: Thread<'_>) -> Option<String> {
        memory.c_string(memory.pointer(self.globals.statement, 0)?, collector_common::MAX_TEXT)
    }
}
