//! The few questions that are put to machine code.

use iced_x86::{
    Decoder, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess,
    OpKind, Register,
};

/// The bytes of one function.
pub struct Function {
    pub start: u64,
    pub code: Vec<u8>,
}

impl Function {
    fn instructions(&self) -> impl Iterator<Item = Instruction> {
        Decoder::with_ip(64, &self.code, self.start, DecoderOptions::NONE).into_iter()
    }

    fn contains(&self, address: u64) -> bool {
        address.wrapping_sub(self.start) < self.code.len() as u64
    }

    fn targets(&self, flows: &[FlowControl]) -> impl Iterator<Item = u64> {
        self.instructions()
            .filter(|it| flows.contains(&it.flow_control()))
            .filter(|it| it.op0_kind() == OpKind::NearBranch64)
            .map(|it| it.near_branch_target())
    }

    fn jumps(&self) -> impl Iterator<Item = u64> {
        self.targets(&[FlowControl::UnconditionalBranch, FlowControl::ConditionalBranch])
    }

    /// Where it jumps to, leaving no frame of its own.
    pub fn tail_calls(&self) -> impl Iterator<Item = u64> {
        self.jumps().filter(|&target| !self.contains(target))
    }

    pub fn calls(&self) -> impl Iterator<Item = u64> {
        self.targets(&[FlowControl::Call])
    }

    /// Each instruction by which it may leave, and where to if that is a direct jump.
    pub fn exits(&self) -> Vec<(u64, Option<u64>)> {
        // A jump through a register is a `switch` or a tail call. At run time the stack pointer
        // tells which, but only if the function has a frame.
        let has_frame = self
            .instructions()
            .any(|it| it.mnemonic() == Mnemonic::Push || it.op0_register() == Register::RSP);
        let exit = |it: Instruction| match it.flow_control() {
            FlowControl::Return => Some((it.ip(), None)),
            FlowControl::IndirectBranch => {
                (has_frame || it.is_ip_rel_memory_operand()).then(|| (it.ip(), None))
            }
            FlowControl::UnconditionalBranch => Some(it.near_branch_target())
                .filter(|&to| !self.contains(to))
                .map(|to| (it.ip(), Some(to))),
            _ => None,
        };
        self.instructions().filter_map(exit).collect()
    }

    /// Whether it is code throughout. A probe in the midst of data would corrupt the target.
    pub fn decodes_whole(&self) -> bool {
        let starts: std::collections::HashSet<_> = self.instructions().map(|it| it.ip()).collect();
        self.instructions().all(|it| !it.is_invalid())
            && self.jumps().all(|target| !self.contains(target) || starts.contains(&target))
    }

    pub fn makes_system_call(&self) -> bool {
        self.instructions().any(|it| it.mnemonic() == Mnemonic::Syscall)
    }

    /// The offset of the first field that it touches through its first argument.
    pub fn first_field(&self) -> Option<u64> {
        self.instructions()
            .find(|it| it.memory_base() == Register::RDI)
            .map(|it| it.memory_displacement64())
    }

    /// Where to put a uprobe: an instruction that every call runs exactly once, with the argument
    /// registers and the stack pointer intact. The kernel emulates a jump or a push, but must single-step most others at
    /// ten times the cost, so those are preferred to the first instruction.
    pub fn probe_point(&self, arguments: usize) -> u64 {
        const ARGUMENTS: [Register; 6] = [
            Register::RDI,
            Register::RSI,
            Register::RDX,
            Register::RCX,
            Register::R8,
            Register::R9,
        ];
        let wanted = &ARGUMENTS[..arguments.min(ARGUMENTS.len())];
        let mut info = InstructionInfoFactory::new();
        for it in self.instructions() {
            if it.ip() != self.start && self.jumps().any(|target| target == it.ip()) {
                break;
            }
            let pushes = it.mnemonic() == Mnemonic::Push && it.op0_kind() == OpKind::Register;
            if pushes || it.is_jcc_short_or_near() || it.is_jmp_short_or_near() {
                return it.ip();
            }
            let clobbers = info.info(&it).used_registers().iter().any(|used| {
                let register = used.register().full_register();
                (wanted.contains(&register) || register == Register::RSP)
                    && !matches!(used.access(), OpAccess::Read | OpAccess::CondRead)
            });
            if clobbers || it.flow_control() != FlowControl::Next {
                break;
            }
        }
        self.start
    }
}

#[cfg(test)]
mod tests {
    use super::Function;

    fn point(code: &[u8]) -> u64 {
        Function { start: 0x1000, code: code.to_vec() }.probe_point(1) - 0x1000
    }

    #[test]
    fn a_probe_moves_to_the_first_emulated_instruction() {
        // mov eax,[rdi+16]; and eax,0x7c; jne +1; ret; ret
        assert_eq!(point(&[0x8b, 0x47, 0x10, 0x83, 0xe0, 0x7c, 0x75, 0x01, 0xc3, 0xc3]), 6);
    }

    #[test]
    fn a_probe_stays_before_a_write_to_its_argument() {
        // mov edi,1; push rbx; ret
        assert_eq!(point(&[0xbf, 1, 0, 0, 0, 0x53, 0xc3]), 0);
    }

    #[test]
    fn a_probe_stays_out_of_a_loop() {
        // xor eax,eax; again: cmp eax,[rdi]; jne again; ret
        assert_eq!(point(&[0x31, 0xc0, 0x3b, 0x07, 0x75, 0xfc, 0xc3]), 0);
    }
}
