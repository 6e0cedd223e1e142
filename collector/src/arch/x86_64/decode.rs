//! x86-64's instructions, as `iced-x86` decodes them.

use std::ops::Range;

use iced_x86::{
    ConditionCode, Decoder, DecoderOptions, FlowControl, InstructionInfoFactory, Mnemonic,
    OpAccess, OpKind, Register,
};

use crate::arch::code::{Flow, Handling, Instruction, KnownRegisters, Operand, RegisterSet};

const RAX: u32 = 0;
const RCX: u32 = 1;
const RDX: u32 = 2;
const RSP: u32 = 4;
const RBP: u32 = 5;
const RSI: u32 = 6;
const RDI: u32 = 7;

#[derive(Clone, Copy)]
pub struct Decoded(iced_x86::Instruction);

fn is_write(access: OpAccess) -> bool {
    !matches!(access, OpAccess::None | OpAccess::Read | OpAccess::CondRead | OpAccess::NoMemAccess)
}

impl Decoded {
    /// Whether it writes to where the first argument points.
    pub(super) fn writes_first_field(&self) -> bool {
        let mut factory = InstructionInfoFactory::new();
        factory.info(&self.0).used_memory().iter().any(|it| {
            (it.base(), it.index(), it.displacement()) == (Register::RDI, Register::None, 0)
                && is_write(it.access())
        })
    }

    pub(super) fn is_atomic(&self) -> bool {
        self.0.has_lock_prefix() || self.0.mnemonic() == Mnemonic::Xchg
    }

    pub(super) fn takes_static_address(&self) -> bool {
        self.0.mnemonic() == Mnemonic::Lea && self.0.is_ip_rel_memory_operand()
    }

    fn operand(self) -> Option<Operand> {
        let it = self.0;
        let address = match (it.op0_kind(), it.op1_kind()) {
            _ if it.is_ip_rel_memory_operand() => it.ip_rel_memory_address(),
            (OpKind::NearBranch64, _) => it.near_branch_target(),
            // How code that is not position-independent takes an address.
            (_, OpKind::Immediate32 | OpKind::Immediate32to64) => it.immediate(1),
            _ => return None,
        };
        let is_jump = matches!(self.flow(), Flow::Jump(_) | Flow::Branch(_) | Flow::IndirectJump);
        Some(Operand { address, is_memory: it.is_ip_rel_memory_operand(), is_jump })
    }
}

impl Instruction for Decoded {
    const ARGUMENTS: [u32; 6] = [RDI, RSI, RDX, RCX, 8, 9];
    const RESULT: u32 = RAX;
    const CALLER_SAVED: RegisterSet = RegisterSet::of(&[RAX, RCX, RDX, RSI, RDI, 8, 9, 10, 11]);
    const CALLER_FRAME: RegisterSet = RegisterSet::of(&[RSP]);
    const GO_OPERANDS: RegisterSet = RegisterSet::of(&[14, RAX, RBP]);

    fn decode(code: &[u8], start: u64) -> impl Iterator<Item = Self> {
        Decoder::with_ip(64, code, start, DecoderOptions::NONE).into_iter().map(Self)
    }

    fn range(&self) -> Range<u64> {
        self.0.ip()..self.0.next_ip()
    }

    fn flow(&self) -> Flow {
        let it = &self.0;
        let target = (it.op0_kind() == OpKind::NearBranch64).then(|| it.near_branch_target());
        match (it.flow_control(), target) {
            _ if it.is_invalid() => Flow::Invalid,
            _ if it.mnemonic() == Mnemonic::Syscall => Flow::SystemCall,
            (FlowControl::Next, _) => Flow::Next,
            (FlowControl::ConditionalBranch, Some(target)) => Flow::Branch(target),
            (FlowControl::UnconditionalBranch, Some(target)) => Flow::Jump(target),
            (FlowControl::Call | FlowControl::IndirectCall, _) => Flow::Call(target),
            (FlowControl::IndirectBranch, _) => Flow::IndirectJump,
            (FlowControl::Return, _) => Flow::Return,
            (FlowControl::Exception, _) => Flow::Trap,
            _ => Flow::Other,
        }
    }

    fn written(&self) -> RegisterSet {
        let mut factory = InstructionInfoFactory::new();
        let used = factory.info(&self.0).used_registers().iter();
        let written = used.filter(|it| is_write(it.access()) && it.register().is_gpr());
        RegisterSet(written.fold(0, |all, it| all | 1 << it.register().full_register().number()))
    }

    fn results(&self, known: &KnownRegisters) -> Vec<Option<u64>> {
        let it = &self.0;
        let held = |it: Register| it.is_gpr64().then(|| known[it.number()]).flatten();
        let source = match it.op1_kind() {
            OpKind::Register => held(it.op1_register()),
            OpKind::Memory if self.takes_static_address() => Some(it.ip_rel_memory_address()),
            OpKind::Immediate32 | OpKind::Immediate32to64 | OpKind::Immediate64 => {
                Some(it.immediate(1))
            }
            _ => None,
        };
        if it.condition_code() != ConditionCode::None && it.op_count() == 2 {
            return vec![held(it.op0_register()), source];
        }
        vec![source.filter(|_| matches!(it.mnemonic(), Mnemonic::Mov | Mnemonic::Lea))]
    }

    fn handling(&self, bytes: &[u8]) -> Option<Handling> {
        super::safety::handling(&self.0, bytes)
    }

    /// A string instruction can take any time, which the call would then lack.
    fn holds_probe_back(&self) -> bool {
        self.0.is_string_instruction()
    }

    fn name(&self) -> String {
        let lock = if self.0.has_lock_prefix() { "lock " } else { "" };
        format!("{lock}{:?}", self.0.mnemonic()).to_lowercase()
    }

    fn operands(code: &[u8], start: u64) -> impl Iterator<Item = Operand> {
        Self::decode(code, start).filter_map(Self::operand)
    }

    fn scan_for_calls(code: &[u8], start: u64) -> impl Iterator<Item = (u64, u64)> {
        const CALL: u8 = 0xe8;
        const SIZE: usize = 5;
        let calls = code.array_windows::<SIZE>().enumerate().filter(|(_, it)| it[0] == CALL);
        calls.map(move |(at, [_, distance @ ..])| {
            let next = start.wrapping_add((at + SIZE) as u64);
            (next.wrapping_sub(1), next.wrapping_add_signed(i32::from_le_bytes(*distance).into()))
        })
    }

    fn first_field(code: &[u8], start: u64) -> Option<u64> {
        let first = Self::decode(code, start).find(|it| it.0.memory_base() == Register::RDI);
        first.map(|it| it.0.memory_displacement64())
    }
}
