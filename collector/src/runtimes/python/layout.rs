//! The offsets in CPython's structures, for its default builds.

#[derive(Clone, Copy)]
pub struct Layout {
    /// 3.11 is 11.
    pub minor: u8,
    /// In a thread's state.
    pub thread_id: u16,
    /// To its innermost frame, by way of a C frame in some versions.
    pub frame: (u16, Option<u16>),
    /// In a frame.
    pub code: u16,
    pub previous: u16,
    pub instruction: u16,
    pub locals: u64,
    /// In a code object. `name` is the qualified one where there is that.
    pub first_line: u16,
    pub name: u16,
    pub file: u16,
    pub names: u64,
    pub lines: u64,
    /// From 3.11 the bytecode lies here, and before that a pointer to it.
    pub bytecode: u64,
    /// The opcode that enters a `with` block.
    pub with: u8,
    /// Where the characters begin in a string of ASCII, and in any other.
    pub characters: [u64; 2],
    /// In a class: the keys that its instances' attributes share.
    pub shared_keys: u64,
}

impl Layout {
    pub fn of(minor: u8) -> Option<Self> {
        let v9 = Self {
            minor,
            thread_id: 176,
            frame: (24, None),
            code: 32,
            previous: 24,
            instruction: 104,
            locals: 360,
            first_line: 40,
            name: 112,
            file: 104,
            names: 64,
            lines: 120,
            bytecode: 48,
            with: 143,
            characters: [48, 72],
            shared_keys: 0,
        };
        let v11 = Self {
            thread_id: 152,
            frame: (56, Some(8)),
            previous: 48,
            instruction: 56,
            locals: 72,
            first_line: 72,
            name: 128,
            file: 112,
            names: 32,
            lines: 136,
            bytecode: 184,
            with: 53,
            shared_keys: 872,
            ..v9
        };
        let v12 = Self {
            thread_id: 136,
            frame: (56, Some(0)),
            code: 0,
            previous: 8,
            first_line: 68,
            bytecode: 192,
            characters: [40, 56],
            shared_keys: 880,
            ..v11
        };
        Some(match minor {
            9 => v9,
            10 => Self { instruction: 96, locals: 352, ..v9 },
            11 => v11,
            12 => v12,
            13 => Self { thread_id: 152, frame: (72, None), bytecode: 200, with: 2, ..v12 },
            _ => return None,
        })
    }

    /// The high bits of the word at `instruction` that are not a part of it. Up to 3.10 it is an `int`.
    pub fn spare_bits(&self) -> u8 {
        if self.minor <= 10 { 32 } else { 0 }
    }

    /// For [`RuntimeLayout::identity`](collector_common::RuntimeLayout::identity). The probes read aligned words.
    pub fn identity_fields(&self) -> [u16; 3] {
        [self.first_line & !7, self.name, self.file]
    }
}
