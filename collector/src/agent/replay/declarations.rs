//! Each program, class and loss of the probes belongs to exactly one component.

use std::collections::BTreeSet;

use collector_common::{Class, Loss, Slot, Waiting};
use object::{Object as _, ObjectSection as _, ObjectSymbol as _, SymbolKind};

use super::Replay;
use crate::{agent::components::DECLARATIONS, arch::OBJECT};

#[test]
fn every_program_in_the_object_is_declared() {
    let aligned = OBJECT.to_vec();
    let object = object::read::elf::ElfFile64::<object::LittleEndian>::parse(&*aligned).unwrap();
    let is_program = |symbol: &object::read::elf::ElfSymbol64<'_, '_, _>| {
        let section = symbol.section_index().map(|it| object.section_by_index(it).unwrap());
        symbol.kind() == SymbolKind::Text
            && section.is_some_and(|it| !it.name().unwrap().starts_with(".text"))
    };
    // A program through perf stands in for the one of the same name.
    let names = object
        .symbols()
        .filter(is_program)
        .map(|it| it.name().unwrap().trim_start_matches("perf_"));
    let mut declared: Vec<_> =
        DECLARATIONS.iter().flat_map(|it| it.programs).map(|(name, _)| *name).collect();
    declared.sort_unstable();
    assert_eq!(Vec::from_iter(names.collect::<BTreeSet<_>>()), declared);
}

#[test]
fn every_class_and_loss_is_declared_once() {
    for &class in Class::ALL.iter().filter(|&&class| class != Class::ANY_SYNCH) {
        assert_eq!(
            DECLARATIONS.iter().filter(|it| it.instruments.contains(class)).count(),
            1,
            "{class:?}"
        );
    }
    for loss in Loss::ALL {
        let declared = DECLARATIONS.iter().flat_map(|it| it.losses);
        assert_eq!(declared.filter(|(own, _)| own == loss).count(), 1, "{loss:?}");
    }
}

#[test]
fn with_every_instrument_disabled_the_exit_probe_stays_until_the_last_wait_ends() {
    let replay = Replay::new();
    let attached =
        || ["sys_enter", "sys_exit"].map(|it| replay.kernel.state().attached.contains(it));
    let mut slot = Slot { waiting: Waiting::IN_CALL, ..bytemuck::Zeroable::zeroed() };
    slot.wait.generation = replay.kernel.state().control.config.generation;
    replay.kernel.state().slots.insert(super::WORKER, slot);
    assert_eq!(attached(), [true, true]);
    replay.rows("UPDATE setup_instruments SET ENABLED = 'NO'");
    assert_eq!((replay.losses().len(), attached()), (0, [false, true]));
    replay.kernel.state().slots.clear();
    assert_eq!((replay.losses().len(), attached()), (0, [false, false]));
}
