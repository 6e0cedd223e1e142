//! Decodes one function's machine code, and tells where it jumps, calls and returns.

use std::{collections::HashSet, marker::PhantomData, ops::Range};

/// Where control goes after an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    SystemCall,
    /// To there or to the next.
    Branch(u64),
    Jump(u64),
    /// `None` through a pointer.
    Call(Option<u64>),
    IndirectJump,
    Return,
    /// It raises an exception, as an assertion does.
    Trap,
    /// An interrupt or a transaction.
    Other,
    /// These bytes are no instruction.
    Invalid,
}

impl Flow {
    pub fn jump_target(self) -> Option<u64> {
        match self {
            Self::Branch(target) | Self::Jump(target) => Some(target),
            _ => None,
        }
    }
}

/// A set of general registers, by the numbers in their encodings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RegisterSet(pub u32);

impl RegisterSet {
    pub const fn of(mut numbers: &[u32]) -> Self {
        let mut bits = 0;
        while let [first, rest @ ..] = numbers {
            (bits, numbers) = (bits | 1 << *first, rest);
        }
        Self(bits)
    }

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub const fn has(self, number: u32) -> bool {
        self.0 >> number & 1 != 0
    }
}

/// The address that each general register is known to hold.
pub type KnownRegisters = [Option<u64>; 32];

/// What the kernel does with a probed instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    Emulated,
    /// It costs a second trap.
    Stepped,
}

/// An address that code names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operand {
    pub address: u64,
    /// It may be that of a slot in the GOT.
    pub is_memory: bool,
    pub is_jump: bool,
}

/// A place in glibc's `pthread_mutex_unlock`. Each call that frees the mutex passes exactly one.
///
/// A probe on its entry would trap while the mutex is still held, and make a hold of 20 ns last for
/// microseconds. Other threads would then wait where they never did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnlockPoint {
    pub address: u64,
    /// Just after the atomic release, or on the plain store of a process with one thread. If not, it
    /// is a jump to the code for robust, priority-inheriting or elided mutexes, which is still held.
    pub is_release: bool,
    /// The register that holds the mutex, as `LibraryOperands::object` counts them.
    pub holder: u8,
}

/// An instruction set, and one instruction of it.
pub trait Instruction: Copy {
    const ARGUMENTS: [u32; 6];
    const RESULT: u32;
    const CALLER_SAVED: RegisterSet;
    /// A probe at a function's entry reads these to find its caller.
    const CALLER_FRAME: RegisterSet;
    /// In Go it also reads the goroutine, the first argument and the frame pointer.
    const GO_OPERANDS: RegisterSet;

    fn decode(code: &[u8], start: u64) -> impl Iterator<Item = Self>;
    fn range(&self) -> Range<u64>;
    fn flow(&self) -> Flow;
    /// Those of which it may change any part.
    fn written(&self) -> RegisterSet;
    /// What it may put in the register that it writes, with `None` for a value that is not known.
    fn results(&self, known: &KnownRegisters) -> Vec<Option<u64>>;
    /// `bytes` begin with it. `None` unless a uprobe on it is known to be safe.
    fn handling(&self, bytes: &[u8]) -> Option<Handling>;
    /// Whether a probe that is meant for the code before it must not move past it.
    fn holds_probe_back(&self) -> bool;
    /// For a message.
    fn name(&self) -> String;

    fn operands(code: &[u8], start: u64) -> impl Iterator<Item = Operand>;
    /// In bytes that need not begin with an instruction: the last byte of each direct call, and its target.
    fn scan_for_calls(code: &[u8], start: u64) -> impl Iterator<Item = (u64, u64)>;
    /// The offset of the first field that a function touches through its first argument.
    fn first_field(code: &[u8], start: u64) -> Option<u64>;
}

/// The bytes of one function.
pub struct Function<I> {
    pub start: u64,
    pub code: Vec<u8>,
    set: PhantomData<I>,
}

impl<I: Instruction> Function<I> {
    pub fn new(start: u64, code: Vec<u8>) -> Self {
        Self { start, code, set: PhantomData }
    }

    /// For a function of unknown length, which begins `code`. `None` if it calls, or jumps through a
    /// pointer: what follows such an instruction may be data.
    pub fn measure(start: u64, code: Vec<u8>) -> Option<Self> {
        let mut function = Self::new(start, code);
        let mut furthest = start;
        let last = function.instructions().find_map(|it| match it.flow() {
            Flow::Next | Flow::SystemCall => None,
            Flow::Branch(target) => {
                furthest = furthest.max(target);
                None
            }
            Flow::Return | Flow::Jump(_) if furthest <= it.range().start => Some(Some(it)),
            Flow::Return | Flow::Jump(_) => {
                (!function.jumps().any(|target| target == it.range().end)).then_some(None)
            }
            _ => Some(None),
        })??;
        function.code.truncate(last.range().end.wrapping_sub(start) as usize);
        Some(function)
    }

    pub(super) fn instructions(&self) -> impl Iterator<Item = I> {
        self.instructions_from(self.start)
    }

    pub(super) fn instructions_from(&self, address: u64) -> impl Iterator<Item = I> {
        I::decode(self.bytes_from(address), address)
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

    /// The targets of its direct jumps.
    pub fn jumps(&self) -> impl Iterator<Item = u64> {
        self.instructions().filter_map(|it| it.flow().jump_target())
    }

    /// Where it jumps to, leaving no frame of its own.
    pub fn tail_calls(&self) -> impl Iterator<Item = u64> {
        self.jumps().filter(|&target| !self.contains(target))
    }

    /// Each jump out of the function, by its last byte, with its target.
    pub fn exits(&self) -> impl Iterator<Item = (u64, u64)> {
        let jump = |it: I| Some((it.range().end.wrapping_sub(1), it.flow().jump_target()?));
        self.instructions().filter_map(jump).filter(|it| !self.contains(it.1))
    }

    /// The target of the direct call whose last byte is at `address`.
    pub fn callee(&self, address: u64) -> Option<u64> {
        self.instructions().find(|it| it.range().end > address).and_then(direct_callee)
    }

    pub fn calls(&self) -> impl Iterator<Item = u64> {
        self.instructions().filter_map(direct_callee)
    }

    /// The addresses of its `ret` instructions.
    pub fn returns(&self) -> impl Iterator<Item = u64> {
        self.instructions().filter(|it| it.flow() == Flow::Return).map(|it| it.range().start)
    }

    /// Such a jump is a `switch` or a tail call, and the code does not tell which.
    pub fn jumps_through_pointer(&self) -> bool {
        self.instructions().any(|it| it.flow() == Flow::IndirectJump)
    }

    /// Whether it is code throughout. A probe in the midst of data would corrupt the target.
    pub fn decodes_whole(&self) -> bool {
        let starts: HashSet<_> = self.instructions().map(|it| it.range().start).collect();
        self.instructions().all(|it| it.flow() != Flow::Invalid)
            && self.jumps().all(|target| !self.contains(target) || starts.contains(&target))
    }

    pub fn makes_system_call(&self) -> bool {
        self.instructions().any(|it| it.flow() == Flow::SystemCall)
    }

    pub fn first_field(&self) -> Option<u64> {
        I::first_field(&self.code, self.start)
    }

    pub fn operands(&self) -> impl Iterator<Item = Operand> {
        I::operands(&self.code, self.start)
    }

    /// See [`Instruction::scan_for_calls`].
    pub fn scan_for_calls(&self) -> impl Iterator<Item = (u64, u64)> {
        I::scan_for_calls(&self.code, self.start)
    }
}

fn direct_callee(instruction: impl Instruction) -> Option<u64> {
    match instruction.flow() {
        Flow::Call(target) => target,
        _ => None,
    }
}
