//! From a descriptor to the class and token of what it refers to.

use collector_common::{Class, ClassSet, Filesystem, Kind, Token, mix};

use crate::{
    kernel::{Pointer, field, fresh, offset, opaque},
    maps::{Global, control},
    object::Object,
    path,
    scratch::Scratch,
    socket,
    task::Task,
};

const KNOWN_SIZE: u32 = 16_384;

/// A cache of identified objects. Each word has a tag from the token, whether the agent has the
/// name, and the class. It is two-way set-associative, or two busy files that collide would send
/// their names at every call.
static KNOWN: Global<[[u64; 2]; KNOWN_SIZE as usize]> = Global::zeroed();

const NAMED: u64 = 0x80;
const TAG: u64 = !0xff;

/// The `struct file` behind a descriptor, or null.
#[inline(always)]
pub fn file_of(task: Task, fd: i32) -> Pointer {
    let table = task.0.follow(field!(task_files)).and_then(|it| it.follow(field!(files_table)));
    match table {
        Some(table) if (fd as u32) < table.load(field!(table_size)) => Pointer(
            Pointer(table.load::<u64>(field!(table_files)) + u64::from(fd as u32) * 8).word(0),
        ),
        _ => Pointer(0),
    }
}

/// With the file's inode number.
#[inline(always)]
fn hash_of(file: Pointer) -> (u64, u64) {
    // Addresses and inode numbers are reused, but hardly all at once and under one name.
    let (mount, dentry) = (file.word(offset!(file_path)), file.word(offset!(file_path) + 8));
    let name = Pointer(dentry).word(offset!(dentry_hash));
    let inode = Pointer(file.word(offset!(file_inode))).word(offset!(inode_number));
    (mix(mix(mix(mix(0, mount), dentry), name), inode), inode)
}

/// It sends no name, so the agent knows the token only if some wait was on the file.
#[inline(always)]
pub fn token_of(file: Pointer) -> Token {
    Token(if file.is_null() { 0 } else { hash_of(file).0 | 1 })
}

impl Object {
    #[inline(always)]
    pub fn behind(task: Task, fd: i32, scratch: Scratch) -> Self {
        Self::new(file_of(task, fd), fd, scratch)
    }

    /// Finds the token and the class, and sends the name if the class is `wanted` and the agent
    /// lacks it. `afresh` trusts nothing that is known. False if there is no file.
    #[inline(always)]
    pub fn identify(&mut self, wanted: ClassSet, afresh: bool) -> bool {
        let file = self.file;
        if file.is_null() {
            return false;
        }
        let (hash, inode) = hash_of(file);
        (self.inode, self.token) = (inode, Token(hash | 1));

        let [newer, older] = &mut KNOWN.get()[((hash >> 32) as u32 % KNOWN_SIZE) as usize];
        let (tag, first) = (mix(hash, control().name_epoch.into()) & TAG, fresh(newer));
        let word = if first & TAG == tag { first } else { fresh(older) };
        (self.class, self.named) = (Class((word % NAMED) as u8), word & NAMED != 0);
        if afresh || word & TAG != tag || !self.named && wanted.contains(self.class) {
            let place = u64::from(self.scratch.0) << 32 | u64::from(self.fd as u32);
            let found =
                opaque(look_at(file.0, self.token.0, inode, place, bytemuck::must_cast(wanted)));
            (self.class, self.named) = (Class((found % NAMED) as u8), found & NAMED != 0);
            if first & TAG != tag {
                *older = first;
            }
            *newer = tag | found & !TAG;
        }
        true
    }

    /// [`Object::identify`], out of line for the paths that are seldom taken.
    #[inline(never)]
    pub fn identify_seldom(&mut self, wanted: ClassSet, afresh: bool) -> bool {
        self.identify(wanted, afresh)
    }

    #[inline(always)]
    fn look(&mut self, wanted: ClassSet) {
        let inode = self.file.follow(offset!(file_inode));
        let format = inode.read::<u16>(offset!(inode_mode)) >> 12;
        let is_socket = format == format::SOCKET && socket::classify(self);
        if !is_socket {
            self.class = class_of(format, inode, self.file.follow(offset!(file_path) + 8));
        }
        self.named = wanted.contains(self.class)
            && if is_socket { socket::announce(self) } else { self.send_path() };
    }

    #[inline(always)]
    fn send_path(&self) -> bool {
        let Some(record) = path::start(Kind::FILE_NAME, self.scratch) else {
            return false;
        };
        record.header.class = self.class;
        record.header.token = self.token;
        record.header.inode = self.inode;
        let inode = self.file.follow(offset!(file_inode));
        record.header.filesystem = filesystem_of(inode);
        if record.header.filesystem == Filesystem::NSFS {
            let operations = inode.follow(offset!(inode_private)).follow(offset!(ns_operations));
            operations.follow(offset!(ns_type_name)).copy_to(&mut record.header.namespace_type);
        }
        record.send(self.file.at(offset!(file_path)))
    }
}

/// [`Object::look`], for which `place` holds the scratch and the descriptor. Returns the low byte of a
/// word of [`KNOWN`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn look_at(file: u64, token: u64, inode: u64, place: u64, wanted: u32) -> u64 {
    let unknown = Object::new(Pointer(file), place as i32, Scratch((place >> 32) as u32));
    let mut object = Object { token: Token(token), inode, ..unknown };
    object.look(bytemuck::must_cast(wanted));
    u64::from(object.class.0) | if object.named { NAMED } else { 0 }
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
fn filesystem_of(inode: Pointer) -> Filesystem {
    inode.follow(offset!(inode_super)).read(offset!(super_magic))
}

#[inline(always)]
fn class_of(format: u16, inode: Pointer, dentry: Pointer) -> Class {
    match format {
        format::FIFO => return Class::PIPE,
        format::CHARACTER | format::BLOCK => return Class::DEVICE,
        format::DIRECTORY => return Class::DIRECTORY,
        _ => {}
    }
    match filesystem_of(inode) {
        Filesystem::ANON_INODE => {
            let name = dentry.follow(offset!(dentry_name)).read::<u64>(0);
            if name == u64::from_ne_bytes(*b"[eventfd") { Class::EVENTFD } else { Class::PSEUDO }
        }
        Filesystem::PROC
        | Filesystem::SYSFS
        | Filesystem::CGROUP
        | Filesystem::CGROUP2
        | Filesystem::DEBUGFS
        | Filesystem::TRACEFS
        | Filesystem::SECURITYFS
        | Filesystem::NSFS
        | Filesystem::PIDFS => Class::PSEUDO,
        _ if format == format::REGULAR => Class::REGULAR,
        _ => Class::PSEUDO,
    }
}
