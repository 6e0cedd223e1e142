//! From a descriptor to the class and token of what it refers to.

use aya_ebpf::{macros::map, maps::Array};
use collector_common::{Class, Kind, Token};

use crate::{
    kernel::{Pointer, mix, offset},
    maps::{borrow, control},
    path, socket,
};

const NAMED_SIZE: u32 = 16_384;

/// A direct-mapped cache of the names that the agent has. A collision only sends a name again.
#[map]
static NAMED: Array<u64> = Array::with_max_entries(NAMED_SIZE, 0);

pub struct Object {
    pub file: Pointer,
    pub token: Token,
    /// Changes when the name does.
    pub stamp: u64,
    pub inode: u64,
    pub fd: i32,
    pub class: Class,
}

/// The `struct file` behind a descriptor of the current task, or null.
#[inline(never)]
pub fn file_of(fd: i32) -> Pointer {
    let table = Pointer::current_task().follow(offset!(task_files)).follow(offset!(files_table));
    if fd as u32 >= table.read::<u32>(offset!(table_size)) {
        return Pointer(0);
    }
    Pointer(table.follow(offset!(table_files)).0 + u64::from(fd as u32) * 8).follow(0)
}

impl Object {
    pub const NONE: Self = Self {
        file: Pointer(0),
        token: Token(0),
        stamp: 0,
        inode: 0,
        fd: -1,
        class: Class::REGULAR,
    };

    /// False if `fd` is not open.
    #[inline(never)]
    pub fn identify(&mut self, fd: i32) -> bool {
        let file = file_of(fd);
        if file.is_null() {
            return false;
        }
        let inode = file.follow(offset!(file_inode));
        self.file = file;
        self.fd = fd;
        self.inode = inode.read(offset!(inode_number));
        let format = inode.read::<u16>(offset!(inode_mode)) >> 12;
        if format == format::SOCKET && socket::identify(self) {
            return true;
        }
        let [mount, dentry] = file.read::<[u64; 2]>(offset!(file_path));
        self.class = class_of(format, inode, Pointer(dentry));
        // Addresses and inode numbers are reused at once. The name's hash and the inode's
        // generation tell the new file from the old.
        let name = Pointer(dentry).read(offset!(dentry_hash));
        let generation = inode.read::<u32>(offset!(inode_generation));
        let hash = mix(mix(mix(mix(mix(0, mount), dentry), name), self.inode), generation.into());
        self.token = Token(hash | 1);
        self.stamp = hash;
        true
    }

    /// Sends the name unless the agent has it. `force` sends it anyway.
    #[inline(never)]
    pub fn announce(&self, force: bool) {
        let index = (self.token.0 >> 32) as u32 % NAMED_SIZE;
        let (Some(named), Some(control)) = (borrow(NAMED.get_ptr_mut(index)), control()) else {
            return;
        };
        let stamp = mix(self.stamp, control.name_epoch.into());
        if *named == stamp && !force {
            return;
        }
        let sent = if self.class.is_socket() { socket::announce(self) } else { self.send_path() };
        *named = if sent { stamp } else { 0 };
    }

    #[inline(always)]
    fn send_path(&self) -> bool {
        let Some(record) = path::start(Kind::FILE_NAME) else {
            return false;
        };
        record.header.class = self.class;
        record.header.token = self.token;
        record.header.inode = self.inode;
        record.send(self.file.at(offset!(file_path)))
    }
}

/// The top four bits of an inode's mode.
mod format {
    pub const FIFO: u16 = 0o1;
    pub const CHARACTER: u16 = 0o2;
    pub const DIRECTORY: u16 = 0o4;
    pub const BLOCK: u16 = 0o6;
    pub const REGULAR: u16 = 0o10;
    pub const SOCKET: u16 = 0o14;
}

#[inline(always)]
fn class_of(format: u16, inode: Pointer, dentry: Pointer) -> Class {
    const ANON_INODE: u32 = 0x0904_1934;
    const PROC: u32 = 0x9fa0;
    const SYSFS: u32 = 0x6265_6572;
    const CGROUP: u32 = 0x0027_e0eb;
    const CGROUP2: u32 = 0x6367_7270;
    const DEBUGFS: u32 = 0x6462_6720;
    const TRACEFS: u32 = 0x7472_6163;
    const SECURITYFS: u32 = 0x7363_6673;
    const NSFS: u32 = 0x6e73_6673;
    const PIDFS: u32 = 0x5049_4446;

    match format {
        format::FIFO => return Class::PIPE,
        format::CHARACTER | format::BLOCK => return Class::DEVICE,
        format::DIRECTORY => return Class::DIRECTORY,
        _ => {}
    }
    match inode.follow(offset!(inode_super)).read::<u32>(offset!(super_magic)) {
        ANON_INODE => {
            let name = dentry.follow(offset!(dentry_name)).read::<u64>(0);
            if name == u64::from_ne_bytes(*b"[eventfd") { Class::EVENTFD } else { Class::PSEUDO }
        }
        PROC | SYSFS | CGROUP | CGROUP2 | DEBUGFS | TRACEFS | SECURITYFS | NSFS | PIDFS => {
            Class::PSEUDO
        }
        _ if format == format::REGULAR => Class::REGULAR,
        _ => Class::PSEUDO,
    }
}
