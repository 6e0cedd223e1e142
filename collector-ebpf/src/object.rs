//! What a descriptor refers to.

use collector_common::{Class, Token};

use crate::kernel::Pointer;

pub struct Object {
    pub file: Pointer,
    pub token: Token,
    pub inode: u64,
    pub fd: i32,
    pub class: Class,
    /// The agent has its final name.
    pub named: bool,
}

impl Object {
    pub const NONE: Self = Self {
        file: Pointer(0),
        token: Token(0),
        inode: 0,
        fd: -1,
        class: Class::REGULAR,
        named: false,
    };
}
