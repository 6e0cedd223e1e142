//! The records that name files, sockets and mapped code.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Class, Filesystem, Kind, Pid, Token, flags};

/// The kernel's `PATH_MAX`.
pub const MAX_PATH: usize = 4096;
/// The size of `sun_path`.
const MAX_UNIX_PATH: usize = 108;

flags! {
    PathFlags {
        /// Too deep or too long, so its leading directories are missing.
        const TRUNCATED = 1;
        /// In no directory, as a pipe or an eventfd is.
        const DETACHED = 1 << 1;
        /// Its first component is the caller's own string, which may hold slashes and dots.
        const FROM_USER = 1 << 2;
    }
}

/// Followed by the path's components from leaf to root, each ended by a NUL.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Path {
    pub kind: Kind,
    pub class: Class,
    pub flags: PathFlags,
    pub padding: u8,
    pub pid: Pid,
    pub token: Token,
    pub inode: u64,
    /// The kernel's own `dev_t`: the major number above [`Path::MINOR_BITS`] of minor.
    pub device: u32,
    pub filesystem: Filesystem,
    /// For a namespace file, such as `net`.
    pub namespace_type: [u8; 8],
    /// Where the code lies.
    pub start: Address,
    pub end: Address,
    /// A mapping's offset in its file.
    pub offset: u64,
    /// Where a new program starts, which is in its interpreter if it has one.
    pub entry: Address,
}

impl Path {
    pub const MINOR_BITS: u32 = 20;
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Socket {
    pub kind: Kind,
    pub class: Class,
    pub family: u16,
    /// In network byte order.
    pub peer_port: [u8; 2],
    pub local_port: u16,
    pub token: Token,
    pub inode: u64,
    pub pid: Pid,
    pub fd: i32,
    /// An IPv4 address takes the first four bytes.
    pub local_ip: [u8; 16],
    pub peer_ip: [u8; 16],
    pub unix_path: [u8; MAX_UNIX_PATH],
    pub unix_path_len: u32,
    /// It was connected from this end, and not accepted.
    pub is_client: u8,
    pub padding: [u8; 7],
}
