//! The instructions on which a uprobe is safe, and where to put one at a function's entry.
//!
//! The kernel replaces a probed instruction with a breakpoint, and then emulates it or single-steps
//! a copy (`arch/x86/kernel/uprobes.c`). It gets some wrong: it ignores VEX and EVEX prefixes, and
//! takes `vpcmpeqd` for a branch. It refuses others, in silence if the code is mapped later. So only
//! what is listed here is probed. The list holds for Linux 5.15 to 7.2.

use std::collections::HashSet;

use iced_x86::{Code, EncodingKind, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::code::{Function, written_registers};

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

const ARGUMENTS: [Register; 6] =
    [Register::RDI, Register::RSI, Register::RDX, Register::RCX, Register::R8, Register::R9];

/// What the kernel does with a probed instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Handling {
    Emulated,
    /// It costs a second trap.
    Stepped,
}

/// `bytes` begin with the instruction. `None` unless it is known to be safe.
///
/// Left out on purpose: `call`, whose emulation skipped the shadow stack, and long `nop`s, which
/// the kernel rewrites into calls.
fn handling(instruction: &Instruction, bytes: &[u8]) -> Option<Handling> {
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

impl Function {
    pub(super) fn handling(&self, instruction: &Instruction) -> Option<Handling> {
        handling(instruction, self.bytes_from(instruction.ip()))
    }

    pub fn can_probe(&self, address: u64) -> bool {
        self.instructions_from(address).next().is_some_and(|it| self.handling(&it).is_some())
    }

    /// A safe instruction that every call runs once, with the stack pointer and the first
    /// `arguments` intact. `targets` are the addresses that any code is known to jump to.
    pub fn entry_point(&self, arguments: usize, targets: &HashSet<u64>) -> Option<u64> {
        let wanted = &ARGUMENTS[..arguments.min(ARGUMENTS.len())];
        self.first_safe_from(self.start, &[wanted, &[Register::RSP]].concat(), targets)
    }

    /// The same in Go, with the goroutine, the first argument and the frame pointer intact. A call
    /// runs it again after the stack has grown.
    pub fn go_entry_point(&self) -> Option<u64> {
        let kept = [Register::R14, Register::RAX, Register::RBP, Register::RSP];
        self.first_safe_from(self.start, &kept, &self.jumps().collect())
    }

    /// The returns of a leaf function that changes neither the stack pointer nor its first
    /// `arguments`. Each call passes exactly one, so they can stand in for an entry that is a loop.
    pub fn leaf_returns(&self, arguments: usize) -> Option<Vec<u64>> {
        let kept = [&ARGUMENTS[..arguments.min(ARGUMENTS.len())], &[Register::RSP]].concat();
        let is_plain = |it: Instruction| match it.flow_control() {
            FlowControl::Return => self.can_probe(it.ip()),
            FlowControl::Next => !written_registers(&it).iter().any(|it| kept.contains(it)),
            FlowControl::ConditionalBranch | FlowControl::UnconditionalBranch => {
                self.contains(it.near_branch_target())
            }
            _ => false,
        };
        self.instructions().all(is_plain).then(|| self.returns().collect())
    }

    /// Looks along the straight line from `address`, for as long as `kept` are intact. An
    /// instruction that the kernel emulates comes before an earlier one that it must step.
    pub(super) fn first_safe_from(
        &self,
        address: u64,
        kept: &[Register],
        targets: &HashSet<u64>,
    ) -> Option<u64> {
        let mut stepped = None;
        for it in self.instructions_from(address) {
            if it.ip() != address && targets.contains(&it.ip()) {
                break;
            }
            match self.handling(&it) {
                Some(Handling::Emulated) => return Some(it.ip()),
                Some(Handling::Stepped) => stepped = stepped.or(Some(it.ip())),
                None => {}
            }
            // A string instruction can take any time, which the call would then lack.
            if it.flow_control() != FlowControl::Next
                || it.is_string_instruction()
                || written_registers(&it).iter().any(|it| kept.contains(it))
            {
                break;
            }
        }
        stepped
    }

    /// The name of its first instruction, for a message.
    pub fn first_mnemonic(&self) -> String {
        let first = self.instructions().next().unwrap_or_default();
        let lock = if first.has_lock_prefix() { "lock " } else { "" };
        format!("{lock}{:?}", first.mnemonic()).to_lowercase()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn function(code: &[u8]) -> Function {
        Function { start: 0x1000, code: code.to_vec() }
    }

    fn point(code: &[u8]) -> Option<u64> {
        let function = function(code);
        function.entry_point(1, &function.jumps().collect()).map(|it| it - 0x1000)
    }

    #[test]
    fn a_probe_moves_to_the_first_emulated_instruction() {
        // mov eax,[rdi+16]; and eax,0x7c; jne +1; ret; ret
        assert_eq!(point(&[0x8b, 0x47, 0x10, 0x83, 0xe0, 0x7c, 0x75, 0x01, 0xc3, 0xc3]), Some(6));
    }

    #[test]
    fn a_probe_stays_before_a_write_to_its_argument() {
        // mov edi,1; push rbx; ret
        assert_eq!(point(&[0xbf, 1, 0, 0, 0, 0x53, 0xc3]), Some(0));
    }

    #[test]
    fn a_probe_stays_out_of_a_loop() {
        // xor eax,eax; again: cmp eax,[rdi]; jne again; ret
        assert_eq!(point(&[0x31, 0xc0, 0x3b, 0x07, 0x75, 0xfc, 0xc3]), Some(0));
    }

    #[test]
    fn a_probe_moves_past_an_unsafe_instruction_unless_that_changes_its_argument() {
        // vpcmpeqd ymm0,ymm0,ymm0; ret
        assert_eq!(point(&[0xc5, 0xfd, 0x76, 0xc0, 0xc3]), Some(4));
        // shlx rdi,rdi,rsi; ret
        assert_eq!(point(&[0xc4, 0xe2, 0xc9, 0xf7, 0xff, 0xc3]), None);
    }

    #[test]
    fn a_leaf_that_begins_with_a_loop_is_probed_at_its_returns() {
        // again: mov eax,[rdi]; lock cmpxchg [rdi],ecx; jne again; ret
        let retrying = [0x8b, 0x07, 0xf0, 0x0f, 0xb1, 0x0f, 0x75, 0xf8, 0xc3];
        assert_eq!(function(&retrying).leaf_returns(1), Some(vec![0x1008]));
        // again: mov rdi,[rdi]; jne again; ret
        assert_eq!(function(&[0x48, 0x8b, 0x3f, 0x75, 0xfb, 0xc3]).leaf_returns(1), None);
    }

    #[test]
    fn what_the_kernel_gets_wrong_or_refuses_is_not_listed() {
        let unsafe_code: [(&str, &[u8]); 15] = [
            ("VEX", &[0xc5, 0xf8, 0x77]),
            ("EVEX", &[0x62, 0xf1, 0x7d, 0x48, 0x6f, 0x07]),
            ("XOP", &[0x8f, 0xe8, 0x78, 0xc2, 0xc0, 0x01]),
            ("lock add", &[0xf0, 0x83, 0x07, 0x01]),
            ("cs mov", &[0x2e, 0x8b, 0x07]),
            ("hinted branch", &[0x3e, 0x74, 0x00]),
            ("16-bit jump", &[0x66, 0xe9, 0, 0, 0, 0]),
            ("32-bit address", &[0x67, 0x8b, 0x05, 0, 0, 0, 0]),
            ("REX before a prefix", &[0x48, 0x66, 0x8b, 0x07]),
            ("mov ss", &[0x8e, 0xd0]),
            ("movabs", &[0x48, 0xb8, 0, 0, 0, 0, 0, 0, 0, 0]),
            ("xchg r8, whose opcode is nop's", &[0x49, 0x90]),
            ("five-byte nop", &[0x0f, 0x1f, 0x44, 0, 0]),
            ("call", &[0xe8, 0, 0, 0, 0]),
            ("rep movsd", &[0xf3, 0xa5]),
        ];
        for (name, code) in unsafe_code {
            assert!(!function(code).can_probe(0x1000), "{name}");
        }
    }
}
