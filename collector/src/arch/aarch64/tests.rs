//! The encodings are those that GNU as gives.

use super::{Decoded, unlock_points};
use crate::arch::{
    code::{Instruction as _, Operand, RegisterSet, UnlockPoint},
    ifunc::implementations,
};

type Function = crate::arch::code::Function<Decoded>;

const START: u64 = 0x1000;
const RET: u32 = 0xd65f_03c0;
const BTI_C: u32 = 0xd503_245f;
const PACIASP: u32 = 0xd503_233f;
const PUSH_FRAME: u32 = 0xa9be_7bfd;
const LDXR_X2: u32 = 0xc85f_7c02;
const STXR_X2: u32 = 0xc803_7c02;
const CMP_W0: u32 = 0x7100_041f;
/// `b.le` to the next instruction.
const BRANCH: u32 = 0x5400_002d;

fn function(words: &[u32]) -> Function {
    Function::new(START, words.iter().flat_map(|it| it.to_le_bytes()).collect())
}

fn point(words: &[u32]) -> Option<u64> {
    let function = function(words);
    function.entry_point(1, &function.jumps().collect()).map(|it| (it - START) / 4)
}

#[test]
fn each_instruction_writes_its_own_registers() {
    let cases: [(&str, u32, &[u32]); 10] = [
        ("stp x29, x30, [sp, #-32]!", PUSH_FRAME, &[31]),
        ("ldp x19, x20, [sp], #16", 0xa8c1_53f3, &[19, 20, 31]),
        ("ldr w2, [x0, #8]!", 0xb840_8c02, &[0, 2]),
        ("str wzr, [x19]", 0xb900_027f, &[]),
        ("sub sp, sp, #32", 0xd100_83ff, &[31]),
        ("cmp w0, #1", CMP_W0, &[]),
        ("ccmp x0, #1, #1, ne", 0xfa41_1801, &[]),
        ("mov x19, x0", 0xaa00_03f3, &[19]),
        ("mrs x2, tpidr_el0", 0xd53b_d042, &[2]),
        ("ldadd x1, x2, [x0]", 0xf821_0002, &[2]),
    ];
    for (name, word, registers) in cases {
        let written = function(&[word]).instructions().next().unwrap().written();
        assert_eq!(written, RegisterSet::of(registers), "{name}");
    }
}

#[test]
fn a_probe_moves_past_the_landing_pad_and_stays_before_the_frame() {
    assert_eq!(point(&[BTI_C, PACIASP, PUSH_FRAME, BRANCH, RET]), Some(2));
    assert_eq!(point(&[BTI_C, CMP_W0, BRANCH, RET]), Some(2));
}

#[test]
fn no_probe_follows_an_exclusive_load() {
    assert_eq!(point(&[LDXR_X2, CMP_W0, BRANCH, STXR_X2, RET]), None);
}

#[test]
fn what_the_kernel_gets_wrong_or_refuses_is_not_listed() {
    for (name, word) in [
        ("ldr (literal)", 0x58ff_fea2),
        ("retaa", 0xd65f_0bff),
        ("bl", 0x9400_03f9),
        ("blr", 0xd63f_0100),
        ("br", 0xd61f_0200),
        ("svc", 0xd400_0001),
        ("mrs", 0xd53b_d042),
        ("ldxr", LDXR_X2),
        ("stxr", STXR_X2),
        ("bti", BTI_C),
        ("paciasp", PACIASP),
    ] {
        assert!(!function(&[word]).can_probe(START), "{name}");
    }
    assert!(!function(&[RET, RET]).can_probe(START + 2));
}

#[test]
fn an_unlock_is_probed_after_its_exchange_wherever_the_mutex_is_kept() {
    #[rustfmt::skip]
    let code = [
        // mov x19, x0; tbnz w2, #2, slow; cbz w3, shared; str wzr, [x19]; ret
        0xaa00_03f3, 0x3710_0142, 0x3400_0063, 0xb900_027f, RET,
        // shared: mov x1, x19; mov w0, #0; bl __aarch64_swp4_rel
        0xaa13_03e1, 0x5280_0000, 0x9400_03f9, CMP_W0, BRANCH, RET,
        // slow: b elsewhere
        0x1400_07f5,
    ];
    let point =
        |at: u64, is_release, holder| UnlockPoint { address: START + 4 * at, is_release, holder };
    assert_eq!(
        unlock_points(&function(&code)),
        Some(vec![point(3, true, 0), point(9, true, 6), point(11, false, 0)])
    );
    // mov x1, x0; str x0, [sp, #40]; mov w0, #0; bl __aarch64_swp4_rel; ldr x2, [sp, #40]
    let spills = [0xaa00_03e1, 0xf900_17e0, 0x5280_0000, 0x9400_03f9, 0xf940_17e2, BRANCH, RET];
    assert_eq!(unlock_points(&function(&spills)), Some(vec![point(5, true, 2)]));
    // A release that may be tried again is not understood.
    assert_eq!(unlock_points(&function(&[LDXR_X2, STXR_X2, 0x35ff_ffc3, RET])), None);
}

#[test]
fn both_sides_of_a_conditional_select_are_found_and_nothing_from_memory() {
    let chosen = |words: &[u32]| {
        implementations(START, |_| Some(function(words)), |at| at >= START).map(Vec::from_iter)
    };
    // adrp x1, .; add x1, x1, #0x100; adr x0, .+0x1f8; csel x0, x0, x1, eq
    let code = [0x9000_0001, 0x9104_0021, 0x1000_0fc0, 0x9a81_0000, RET];
    assert_eq!(chosen(&code), Some(vec![0x1100, 0x1200]));
    // adr x0, .+0x1f8; ldr x0, [x0]
    assert_eq!(chosen(&[0x1000_0fc0, 0xf940_0000, RET]), None);
}

#[test]
fn an_address_is_followed_through_a_register() {
    // adrp x16, .; ldr x17, [x16, #24]; br x17
    let stub = function(&[0x9000_0010, 0xf940_0e11, 0xd61f_0220]);
    let slot = Operand { address: START + 24, is_memory: true, is_jump: false };
    assert_eq!(Vec::from_iter(stub.operands()), [slot]);
    // add x0, x0, #36; ldr w21, [x0]
    assert_eq!(function(&[PUSH_FRAME, 0x9100_9000, 0xb940_0015]).first_field(), Some(36));
}
