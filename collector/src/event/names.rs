//! The names of files, sockets and mapped code.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    ops::Range,
};

use collector_common::{Address, Class, Filesystem, Kind, Path, PathFlags, Pid, Socket, Token};
use nix::{libc, sys::stat::makedev};

use crate::{store::SocketAddress, text};

/// What a token stands for in later waits.
pub struct ObjectName {
    pub token: Token,
    pub class: Class,
    pub name: String,
    pub inode: u64,
    pub socket: Option<SocketAddress>,
}

impl ObjectName {
    pub(super) fn of_file(header: &Path, components: &[u8]) -> Self {
        let name = file_name(header, components);
        Self { token: header.token, class: header.class, name, inode: header.inode, socket: None }
    }

    pub(super) fn of_socket(socket: &Socket) -> Self {
        let name = format!("socket:[{}]", socket.inode);
        Self {
            token: socket.token,
            class: socket.class,
            name,
            inode: socket.inode,
            socket: Some(socket_address(socket)),
        }
    }
}

/// A process has mapped a file as code.
pub struct CodeMapping {
    pub pid: Pid,
    pub kind: CodeKind,
    pub range: Range<u64>,
    /// As `stat` gives it.
    pub device: u64,
    pub inode: u64,
    pub path: Vec<u8>,
}

#[derive(Clone, Copy)]
pub enum CodeKind {
    /// By `exec`. It starts at `entry`, which is in its interpreter if it has one.
    Program { entry: Address },
    /// By `mmap`, from `offset` in the file.
    Library { offset: u64 },
}

impl CodeMapping {
    pub(super) fn decode(header: &Path, components: &[u8]) -> Self {
        let Path { pid, device, inode, entry, offset, .. } = *header;
        let (major, minor) = (device >> Path::MINOR_BITS, device % (1 << Path::MINOR_BITS));
        let is_program = header.kind == Kind::PROGRAM;
        Self {
            pid,
            kind: if is_program {
                CodeKind::Program { entry }
            } else {
                CodeKind::Library { offset }
            },
            range: header.start.0..header.end.0,
            device: makedev(major.into(), minor.into()),
            inode,
            path: join(header, components),
        }
    }
}

/// Joins the components of a path, which come leaf first.
fn join(header: &Path, components: &[u8]) -> Vec<u8> {
    let components = components.strip_suffix(&[0]).unwrap_or(components).split(|&byte| byte == 0);
    let mut names: Vec<&[u8]> = Vec::new();
    // Only a caller's own text can hold slashes or dots. Symbolic links in it stay as they are.
    for name in components.rev().flat_map(|part| part.split(|&byte| byte == b'/')) {
        match name {
            b"" | b"." => {}
            b".." => _ = names.pop(),
            _ => names.push(name),
        }
    }
    let prefix: &[u8] = if header.flags.contains(PathFlags::TRUNCATED) { b".../" } else { b"/" };
    [prefix, &names.join(&b'/')].concat()
}

/// As `/proc/PID/fd` shows it.
fn file_name(header: &Path, components: &[u8]) -> String {
    if !header.flags.contains(PathFlags::DETACHED) || header.flags.contains(PathFlags::FROM_USER) {
        return text::from_bytes(&join(header, components));
    }
    // Such a name is not a path, and its slashes and dots mean nothing.
    let name = text::from_c_string(components);
    match (header.filesystem, header.class) {
        (Filesystem::NSFS, _) => {
            format!("{}:[{}]", text::from_c_string(&header.namespace_type), header.inode)
        }
        (Filesystem::PIDFS, _) => "anon_inode:[pidfd]".to_owned(),
        (_, Class::PIPE) => format!("pipe:[{}]", header.inode),
        _ if name.starts_with("memfd:") => name,
        _ if name.is_empty() || name == "/" => format!("inode:[{}]", header.inode),
        (_, Class::EVENTFD | Class::PSEUDO) => format!("anon_inode:{name}"),
        _ => text::from_bytes(&join(header, components)),
    }
}

fn socket_address(socket: &Socket) -> SocketAddress {
    let ip = |bytes: [u8; 16]| match i32::from(socket.family) {
        libc::AF_INET => Some(IpAddr::from(Ipv4Addr::new(bytes[0], bytes[1], bytes[2], bytes[3]))),
        libc::AF_INET6 => Some(Ipv6Addr::from(bytes).to_canonical()),
        _ => None,
    };
    let path = match socket.unix_path.get(..socket.unix_path_len as usize).unwrap_or_default() {
        [] => None,
        [0, name @ ..] => Some(format!("@{}", text::from_bytes(name).replace('\0', "@"))),
        path => Some(text::from_c_string(path)),
    };
    let peer_port = u16::from_be_bytes(socket.peer_port);
    SocketAddress {
        pid: socket.pid,
        fd: socket.fd,
        local: ip(socket.local_ip).map(|ip| SocketAddr::new(ip, socket.local_port)),
        peer: ip(socket.peer_ip)
            .filter(|_| peer_port != 0)
            .map(|ip| SocketAddr::new(ip, peer_port)),
        is_client: socket.is_client != 0 && (peer_port != 0 || path.is_some()),
        path: path.map(String::into_boxed_str),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_callers_path_is_joined_to_its_directory() {
        let header = Path::default();
        assert_eq!(join(&header, b"../c/./d\0b\0a\0"), b"/a/c/d");
        assert_eq!(join(&header, b""), b"/");
        assert_eq!(join(&Path { flags: PathFlags::TRUNCATED, ..header }, b"z\0y\0"), b".../y/z");
    }
}
