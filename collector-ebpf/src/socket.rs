//! A socket's class and addresses.

use collector_common::{Class, Kind, Socket};

use crate::{
    kernel::{Pointer, offset, opaque},
    object::Object,
    ring,
    task::Task,
};

const AF_UNIX: u16 = 1;
const AF_INET: u16 = 2;
const AF_INET6: u16 = 10;
const SOCK_RAW: u16 = 3;

#[inline(always)]
fn sock_of(object: &Object) -> Pointer {
    object.file.follow(offset!(file_private)).follow(offset!(socket_sock))
}

/// It names a protocol, but takes no part in it.
#[inline(always)]
fn is_raw(sock: Pointer) -> bool {
    sock.read::<u16>(offset!(sock_type)) == SOCK_RAW
}

/// False for a socket's node in a directory, opened with `O_PATH`.
#[inline(always)]
pub fn classify(object: &mut Object) -> bool {
    const TCP: u16 = 6;
    const UDP: u16 = 17;
    const MPTCP: u16 = 262;

    let sock = sock_of(object);
    if sock.is_null() {
        return false;
    }
    let family = sock.read::<u16>(offset!(sock_family));
    object.class = match (family, sock.read::<u16>(offset!(sock_protocol))) {
        (AF_UNIX, _) => Class::UNIX,
        _ if is_raw(sock) => Class::OTHER_SOCKET,
        (AF_INET | AF_INET6, TCP | MPTCP) => Class::TCP,
        (AF_INET | AF_INET6, UDP) => Class::UDP,
        _ => Class::OTHER_SOCKET,
    };
    true
}

/// False if the name did not fit, or the socket is yet to get its port.
#[inline(never)]
pub fn announce(object: &Object) -> bool {
    let sock = sock_of(object);
    // A raw socket keeps its protocol where others keep their port.
    let local_port = if is_raw(sock) { 0 } else { sock.read(offset!(sock_ports) + 2) };
    let has_ports = object.class == Class::TCP || object.class == Class::UDP;
    ring::push_in_place(|record| describe(record, object, sock, local_port))
        && (!has_ports || local_port != 0)
}

#[inline(always)]
fn describe(record: &mut Socket, object: &Object, sock: Pointer, local_port: u16) {
    record.kind = Kind::SOCKET_NAME;
    record.class = object.class;
    record.token = object.token;
    record.inode = object.inode;
    record.pid = Task::current().pid();
    record.fd = object.fd;
    record.family = sock.read(offset!(sock_family));
    record.peer_port = sock.read(offset!(sock_ports));
    record.local_port = local_port;
    record.unix_path_len = 0;
    // An accepted socket inherits its listener's backlog.
    record.is_client = u8::from(sock.read::<u32>(offset!(sock_backlog)) == 0);
    match record.family {
        AF_INET => {
            sock.at(offset!(sock_local_v4)).copy_to(&mut record.local_ip[..4]);
            sock.at(offset!(sock_peer_v4)).copy_to(&mut record.peer_ip[..4]);
        }
        AF_INET6 => {
            sock.at(offset!(sock_local_v6)).copy_to(&mut record.local_ip);
            sock.at(offset!(sock_peer_v6)).copy_to(&mut record.peer_ip);
        }
        AF_UNIX if offset!(unix_address) != 0 => read_unix_path(sock, record),
        _ => {}
    }
}

/// A client has no address of its own, so it goes by its server's.
#[inline(always)]
fn read_unix_path(sock: Pointer, record: &mut Socket) {
    const FAMILY_SIZE: u32 = 2;
    let mut address = sock.follow(offset!(unix_address));
    record.is_client = address.is_null().into();
    if address.is_null() {
        address = sock.follow(offset!(unix_peer)).follow(offset!(unix_address));
    }
    let len = address.read::<u32>(offset!(unix_address_len)).saturating_sub(FAMILY_SIZE);
    let len = opaque(u64::from(len).min(record.unix_path.len() as u64));
    if let Some(path) = record.unix_path.get_mut(..len as usize) {
        address.at(offset!(unix_address_name) + FAMILY_SIZE).copy_to(path);
        record.unix_path_len = len as u32;
    }
}
