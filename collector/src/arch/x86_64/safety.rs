//! The instructions on which a uprobe is safe.
//!
//! The kernel replaces a probed instruction with a breakpoint, and then emulates it or single-steps
//! a copy (`arch/x86/kernel/uprobes.c`). It gets some wrong: it ignores VEX and EVEX prefixes, and
//! takes `vpcmpeqd` for a branch. It refuses others, in silence if the code is mapped later. So only
//! what is listed here is probed. The list holds for Linux 5.15 to 7.2.

use iced_x86::{Code, EncodingKind, Instruction, Mnemonic, OpKind};

use crate::arch::code::Handling;

/// Plain integer and SSE instructions, which the kernel single-steps.
#[rustfmt::skip]
const STEPPED: &[Mnemonic] = {
    use Mnemonic::*;
    &[
        Mov, Movzx, Movsx, Movsxd, Lea, Add, Sub, And, Or, Xor, Cmp, Test, Inc, Dec, Neg, Not, Imul,
        Shl, Shr, Sar, Rol, Ror, Bswap, Cdqe, Endbr64,
        Movd, Movq, Movss, Movsd, Movaps, Movups, Movapd, Movupd, Movdqa, Movdqu, Pxor, Xorps, Xorpd,
        Addsd, Addss, Subsd, Subss, Mulsd, Mulss, Comisd, Comiss, Ucomisd, Ucomiss,
    ]
};

/// Their operand is a 64-bit address.
#[rustfmt::skip]
const ABSOLUTE_MOVES: [Code; 8] = [
    Code::Mov_AL_moffs8, Code::Mov_AX_moffs16, Code::Mov_EAX_moffs32, Code::Mov_RAX_moffs64,
    Code::Mov_moffs8_AL, Code::Mov_moffs16_AX, Code::Mov_moffs32_EAX, Code::Mov_moffs64_RAX,
];

/// `bytes` begin with the instruction. `None` unless it is known to be safe.
///
/// Left out on purpose: `call`, whose emulation skipped the shadow stack, and long `nop`s, which
/// the kernel rewrites into calls.
pub fn handling(instruction: &Instruction, bytes: &[u8]) -> Option<Handling> {
    const OPERAND_SIZE: u8 = 0x66;
    let prefixes: Vec<_> = bytes.iter().copied().take_while(|&it| is_prefix(it)).collect();
    let legacy = match prefixes.split_last() {
        Some((0x40..=0x4f, legacy)) => legacy,
        _ => &prefixes,
    };
    // `fs`, `repne` and `rep`. The last two are also a part of SSE opcodes and of `bnd jmp`.
    let is_allowed = |it: &u8| [0x64, 0xf2, 0xf3, OPERAND_SIZE].contains(it);
    if instruction.encoding() != EncodingKind::Legacy || !legacy.iter().all(is_allowed) {
        return None;
    }
    if STEPPED.contains(&instruction.mnemonic()) {
        return has_plain_operands(instruction).then_some(Handling::Stepped);
    }
    match instruction.code() {
        _ if legacy.contains(&OPERAND_SIZE) => None,
        _ if instruction.is_jcc_short_or_near() || instruction.is_jmp_short_or_near() => {
            Some(Handling::Emulated)
        }
        Code::Push_r64 => Some(Handling::Emulated),
        Code::Retnq | Code::Retnq_imm16 | Code::Jmp_rm64 => Some(Handling::Stepped),
        Code::Nopd if prefixes.is_empty() => Some(Handling::Stepped),
        _ => None,
    }
}

fn is_prefix(byte: u8) -> bool {
    matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3)
}

/// No segment or control register, and no 64-bit address, which the loader may relocate in memory
/// while the kernel steps the file's copy.
fn has_plain_operands(instruction: &Instruction) -> bool {
    (0..instruction.op_count()).all(|at| match instruction.op_kind(at) {
        OpKind::Register => {
            instruction.op_register(at).is_gpr() || instruction.op_register(at).is_xmm()
        }
        OpKind::Memory => !ABSOLUTE_MOVES.contains(&instruction.code()),
        OpKind::Immediate8
        | OpKind::Immediate8to16
        | OpKind::Immediate8to32
        | OpKind::Immediate8to64
        | OpKind::Immediate16
        | OpKind::Immediate32
        | OpKind::Immediate32to64 => true,
        _ => false,
    })
}
