//! The readers of a target's memory and of its runtime's files.

use std::{cell::Cell, sync::LazyLock};

use collector_common::{Address, InnerTid, Registers, RuntimeFrame, UserIds};
use waitscope::{
    instrument::{Meaning, RuntimeWait},
    process::{AddressSpace, GoTable, Origin, Stack},
    runtimes::{
        Memory, NativeSite, Runtime, Sample, Thread,
        java::{Flags, Java},
        node::PerfMap,
        postgres::{Globals, Postgres},
        python::Python,
    },
};

/// HotSpot's description of its structures lies from here on.
const TABLES: u64 = 1 << 62;
const NAMES: u64 = TABLES + (1 << 20);
const NAME_SIZE: u64 = 64;

/// Each `Type::field` that the reader's source mentions.
static JAVA_FIELDS: LazyLock<Vec<[&str; 2]>> = LazyLock::new(|| {
    let sources = [
        include_str!("../../collector/src/runtimes/java/code_cache.rs"),
        include_str!("../../collector/src/runtimes/java/heap.rs"),
        include_str!("../../collector/src/runtimes/java/methods.rs"),
        include_str!("../../collector/src/runtimes/java/structs.rs"),
        include_str!("../../collector/src/runtimes/java/threads.rs"),
        "CompressedOops::_base|CompressedOops::_shift|CompressedKlassPointers::_base|CompressedKlassPointers::_shift",
    ];
    let names = sources
        .into_iter()
        .flat_map(|it| it.split(['"', '|']))
        .filter(|it| !it.contains([' ', '{']));
    names.filter_map(|it| it.rsplit_once("::")).map(<[_; 2]>::from).collect()
});

/// The two pointers, and the tables of fields and of types that they lead to.
fn java_tables(offsets: &[u8]) -> Vec<u8> {
    let name = |number: usize| NAMES + NAME_SIZE * number as u64;
    let offset = |number: usize| u64::from(offsets[number % offsets.len()]);
    let fields =
        (0..JAVA_FIELDS.len()).flat_map(|at| [name(2 * at), name(2 * at + 1), 0, 0, offset(at), 0]);
    let types = (0..JAVA_FIELDS.len()).flat_map(|at| [name(2 * at), 0, 0, 0, offset(at + 1)]);
    let pointers = [TABLES + 16, TABLES + 16 + 48 * (JAVA_FIELDS.len() as u64 + 1)];
    pointers
        .into_iter()
        .chain(fields)
        .chain([0; 6])
        .chain(types)
        .chain([0; 5])
        .flat_map(u64::to_ne_bytes)
        .collect()
}

fn choose(number: u8) -> Option<Box<dyn Runtime>> {
    let globals = Globals { my_proc: 8, wait_event: Some(16), backend_type: 24, statement: 32 };
    let flags = Flags { compressed_oops: 1, compressed_classes: 2, compact_headers: Some(3) };
    Some(match number % 14 {
        minor @ 0..5 => Box::new(Python::new(9 + minor, 8)?),
        major @ 5..11 => Box::new(Postgres::new(8 + u32::from(major), globals)?),
        java => Box::new(Java::new(17 + 4 * u32::from(java - 11), [TABLES, TABLES + 8], flags)),
    })
}

/// A byte that picks the runtime, and then its memory, which repeats so that every pointer leads
/// somewhere and most lists go round in cycles.
pub fn runtime(bytes: &[u8]) {
    const MOST_READS: u64 = 2_000_000;
    let Some((&number, image @ [_, ..])) = bytes.split_first() else { return };
    let (mut runtime, tables, reads) = (choose(number).unwrap(), java_tables(image), Cell::new(0));
    let read = |at: u64, len: usize| {
        assert!(
            reads.replace(reads.get() + 1) < MOST_READS && len <= 1 << 20,
            "a walk has no bound"
        );
        let name = at
            .checked_sub(NAMES)
            .and_then(|it| JAVA_FIELDS.as_flattened().get((it / NAME_SIZE) as usize));
        match (name, at.checked_sub(TABLES).and_then(|it| tables.get(it as usize..))) {
            (Some(name), _) => name.as_bytes().to_vec(),
            (_, Some(rest)) => rest[..len.min(rest.len())].to_vec(),
            _ => image
                .iter()
                .cycle()
                .skip(at as usize % image.len())
                .take(len.min(4096))
                .copied()
                .collect(),
        }
    };
    let memory = Memory(&read);
    let word = |number: u64| Address(memory.get(0, 8 * number).unwrap_or(0));
    let ids = UserIds {
        thread_pointer: word(0),
        inner: InnerTid(word(1).0 as u32),
        ..UserIds::default()
    };
    let (thread, space) = (Thread { memory, ids }, &mut AddressSpace::default());
    let mut frames = runtime.read_frames(thread);
    frames.extend(frames.is_empty().then(|| RuntimeFrame {
        code: word(2),
        instruction: word(3).0,
        identity: word(4).0,
    }));
    let registers = Registers { ip: word(5), sp: Address(0), bp: word(6), ..Registers::default() };
    let stack = Stack { base: registers.sp, bytes: image, live: None };
    let sample = Sample { registers, stack, frames: Some(&frames), is_interrupted: number >= 128 };
    runtime.examine(
        thread,
        space,
        sample,
        NativeSite { origin: Origin::default(), is_futex: true, call: None },
    );
    runtime.trace(thread, space, sample);
    runtime.thread_name(thread, space, Some(sample));
    runtime.statement(thread);
    for lock in ["python/gil", "java/monitor", "java/lock", "postgres/Lock/tuple"] {
        runtime.owner(thread, &RuntimeWait::new(lock, "", Meaning::Native), word(7));
    }
}

pub fn go_table(bytes: &[u8]) {
    let table = GoTable::new(bytes.to_vec(), 0, bytes.to_vec());
    for (name, start, size) in table.functions().take(16) {
        assert!(!name.contains(&0));
        table.calls_at(start);
        table.calls_at(start.wrapping_add(u64::from(size) / 2));
    }
}

/// It reads the same however the writer has cut it up.
pub fn perf_map(bytes: &[u8]) {
    let (mut whole, mut in_pieces) = (PerfMap::default(), PerfMap::default());
    whole.add(bytes);
    bytes.chunks(3).for_each(|it| in_pieces.add(it));
    (0..64).for_each(|address| assert_eq!(whole.at(address), in_pieces.at(address)));
}
