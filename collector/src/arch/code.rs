//! Decodes one function's machine code, and tells where it jumps, calls and returns.

use std::{collections::HashSet, ops::Range};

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
    /// For a function of unknown length, which begins `code`. `None` if it calls, or jumps through a
    /// pointer: what follows such an instruction may be data.
    pub fn measure(start: u64, code: Vec<u8>) -> Option<Self> {
        let mut function = Self { start, code };
        let mut furthest = start;
        let last = function.instructions().find_map(|it| {
            if it.flow_control() == FlowControl::ConditionalBranch {
                furthest = furthest.max(it.near_branch_target());
            }
            match it.flow_control() {
                FlowControl::Next | FlowControl::ConditionalBranch => None,
                _ if it.mnemonic() == Mnemonic::Syscall => None,
                FlowControl::Return | FlowControl::UnconditionalBranch if furthest <= it.ip() => {
                    Some(Some(it))
                }
                FlowControl::Return | FlowControl::UnconditionalBranch => {
                    let is_target = |at| function.jumps().any(|target| target == at);
                    (!is_target(it.next_ip())).then_some(None)
                }
                _ => Some(None),
            }
        })??;
        function.code.truncate(last.next_ip().wrapping_sub(start) as usize);
        Some(function)
    }

    pub(super) fn instructions(&self) -> impl Iterator<Item = Instruction> {
        self.instructions_from(self.start)
    }

    pub(super) fn instructions_from(&self, address: u64) -> impl Iterator<Item = Instruction> {
        Decoder::with_ip(64, self.bytes_from(address), address, DecoderOptions::NONE).into_iter()
    }

    pub(super) fn bytes_from(&self, address: u64) -> &[u8] {
        self.code.get(address.wrapping_sub(self.start) as usize..).unwrap_or_default()
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.start.saturating_add(self.code.len() as u64)
    }

    pub fn contains(&self, address: u64) -> bool {
        self.range().contains(&address)
    }

    fn targets(&self, flows: &[FlowControl]) -> impl Iterator<Item = u64> {
        self.instructions()
            .filter(|it| flows.contains(&it.flow_control()))
            .filter(|it| it.op0_kind() == OpKind::NearBranch64)
            .map(|it| it.near_branch_target())
    }

    /// The targets of its direct jumps.
    pub fn jumps(&self) -> impl Iterator<Item = u64> {
        self.targets(&[FlowControl::UnconditionalBranch, FlowControl::ConditionalBranch])
    }

    /// Where it jumps to, leaving no frame of its own.
    pub fn tail_calls(&self) -> impl Iterator<Item = u64> {
        self.jumps().filter(|&target| !self.contains(target))
    }

    /// Each jump out of the function, by its last byte, with its target.
    pub fn exits(&self) -> impl Iterator<Item = (u64, u64)> {
        let jumps =
            self.instructions().filter(|it| it.is_jmp_short_or_near() || it.is_jcc_short_or_near());
        jumps
            .map(|it| (it.next_ip() - 1, it.near_branch_target()))
            .filter(|it| !self.contains(it.1))
    }

    /// The target of the direct call whose last byte is at `address`.
    pub fn callee(&self, address: u64) -> Option<u64> {
        let call = self.instructions().find(|it| it.next_ip() > address)?;
        call.is_call_near().then(|| call.near_branch_target())
    }

    pub fn calls(&self) -> impl Iterator<Item = u64> {
        self.targets(&[FlowControl::Call])
    }

    /// The addresses of its `ret` instructions.
    pub fn returns(&self) -> impl Iterator<Item = u64> {
        self.instructions().filter(|it| it.flow_control() == FlowControl::Return).map(|it| it.ip())
    }

    /// Such a jump is a `switch` or a tail call, and the code does not tell which.
    pub fn jumps_through_pointer(&self) -> bool {
        self.instructions().any(|it| it.flow_control() == FlowControl::IndirectBranch)
    }

    /// Whether it is code throughout. A probe in the midst of data would corrupt the target.
    pub fn decodes_whole(&self) -> bool {
        let starts: HashSet<_> = self.instructions().map(|it| it.ip()).collect();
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
}

pub(super) fn is_write(access: OpAccess) -> bool {
    !matches!(access, OpAccess::None | OpAccess::Read | OpAccess::CondRead | OpAccess::NoMemAccess)
}

/// The whole registers of which the instruction may change any part.
pub(super) fn written_registers(instruction: &Instruction) -> Vec<Register> {
    let mut factory = InstructionInfoFactory::new();
    let used = factory.info(instruction).used_registers().iter();
    used.filter(|it| is_write(it.access())).map(|it| it.register().full_register()).collect()
}

#[cfg(test)]
mod tests {
    use super::Function;

    fn length(code: &[u8]) -> Option<usize> {
        Function::measure(0x1000, code.to_vec()).map(|it| it.code.len())
    }

    #[test]
    fn a_function_of_unknown_length_ends_at_its_last_reachable_return() {
        // test edi,edi; je +1; ret; ret; and then data that looks like a ret
        assert_eq!(length(&[0x85, 0xff, 0x74, 0x01, 0xc3, 0xc3, 0xc3]), Some(6));
        // je +2; ret; data; ret
        assert_eq!(length(&[0x74, 0x02, 0xc3, 0xc3, 0xc3]), None);
        // call; ret
        assert_eq!(length(&[0xe8, 0, 0, 0, 0, 0xc3]), None);
    }
}
