//! Offsets into kernel structures. rustc emits no CO-RE relocations, so the agent reads these from
//! the running kernel's BTF and patches them in as constants.

use bytemuck::{Pod, Zeroable};

macro_rules! layout {
    ($($field:ident = $path:literal,)+) => {
        #[derive(Clone, Copy, Debug, Pod, Zeroable)]
        #[repr(C)]
        pub struct KernelLayout {
            $(#[doc = $path] pub $field: u32,)+
        }

        impl KernelLayout {
            /// Fills each field from its path: a struct's name, then members, joined by dots.
            /// `|` separates alternatives. A last one that is empty makes the field optional: zero
            /// in a kernel that lacks it.
            pub fn resolve<E>(mut offset: impl FnMut(&str) -> Result<u32, E>) -> Result<Self, E> {
                Ok(Self { $($field: offset($path)?,)+ })
            }
        }
    };
}

layout! {
    // Only x86-64 has it.
    task_status = "task_struct.thread_info.status|",
    task_tid = "task_struct.pid",
    task_pid = "task_struct.tgid",
    task_flags = "task_struct.flags",
    task_leader = "task_struct.group_leader",
    task_thread_pid = "task_struct.thread_pid",
    task_birth = "task_struct.start_boottime",
    task_exec_id = "task_struct.self_exec_id",
    task_tid_address = "task_struct.clear_child_tid",
    task_thread_pointer = "task_struct.thread.fsbase|task_struct.thread.uw.tp_value",
    task_cgroups = "task_struct.cgroups",
    task_comm = "task_struct.comm",
    task_files = "task_struct.files",
    task_fs = "task_struct.fs",
    task_mm = "task_struct.mm",
    task_signal = "task_struct.signal",
    task_pending = "task_struct.pending.signal",
    task_blocked = "task_struct.blocked",
    task_state = "task_struct.__state",
    task_on_cpu = "task_struct.on_cpu|",
    task_stack = "task_struct.stack",
    task_jobctl = "task_struct.jobctl",
    task_voluntary_switches = "task_struct.nvcsw",
    task_credentials = "task_struct.real_cred",
    task_restart = "task_struct.restart_block.futex.uaddr",
    task_runtime = "task_struct.se.sum_exec_runtime",
    task_runtime_at_pick = "task_struct.se.prev_sum_exec_runtime",
    task_run_delay = "task_struct.sched_info.run_delay|",
    task_last_queued = "task_struct.sched_info.last_queued|",
    credentials_uid = "cred.uid.val",
    // A kernel may lack CPU quotas.
    task_queue = "task_struct.se.cfs_rq|",
    queue_throttle_count = "cfs_rq.throttle_count|",
    queue_throttled_time = "cfs_rq.throttled_clock_self_time|cfs_rq.throttled_clock_pelt_time|cfs_rq.throttled_clock_task_time|",
    queue_throttled_since = "cfs_rq.throttled_clock_self|",
    queue_cpu = "cfs_rq.rq|",
    cpu_clock = "rq.clock",
    request_opcode = "io_kiocb.opcode|",
    request_ring = "io_kiocb.ctx|",
    request_user_data = "io_kiocb.cqe.user_data|",
    request_result = "io_kiocb.cqe.res|",
    pid_level = "pid.level",
    pid_numbers = "pid.numbers",
    namespace_inode = "pid_namespace.ns.inum",
    css_set_unified = "css_set.dfl_cgrp",
    cgroup_parent = "cgroup.self.parent",
    cgroup_node = "cgroup.kn",
    node_id = "kernfs_node.id",
    signal_flags = "signal_struct.flags",
    signal_pending = "signal_struct.shared_pending.signal",
    signal_live = "signal_struct.live",
    mm_exe_file = "mm_struct.exe_file",
    mm_start_code = "mm_struct.start_code",
    mm_end_code = "mm_struct.end_code",
    // Mappings lie in a red-black tree before Linux 6.1, and in a maple tree since.
    mm_maple_root = "mm_struct.mm_mt.ma_root|",
    mm_rb_root = "mm_struct.mm_rb.rb_node|",
    maple_pivots = "maple_range_64.pivot|",
    maple_slots = "maple_range_64.slot|",
    maple_gapped_slots = "maple_arange_64.slot|",
    rb_left = "rb_node.rb_left",
    rb_right = "rb_node.rb_right",
    vma_rb_node = "vm_area_struct.vm_rb|",
    vma_start = "vm_area_struct.vm_start",
    vma_end = "vm_area_struct.vm_end",
    vma_mm = "vm_area_struct.vm_mm",
    vma_flags = "vm_area_struct.vm_flags",
    vma_page_offset = "vm_area_struct.vm_pgoff",
    vma_file = "vm_area_struct.vm_file",
    fs_root = "fs_struct.root",
    fs_pwd = "fs_struct.pwd",
    files_table = "files_struct.fdt",
    table_size = "fdtable.max_fds",
    table_files = "fdtable.fd",
    file_path = "file.f_path",
    file_inode = "file.f_inode",
    file_position = "file.f_pos",
    file_private = "file.private_data",
    inode_mode = "inode.i_mode",
    inode_number = "inode.i_ino",
    inode_super = "inode.i_sb",
    inode_private = "inode.i_private",
    ns_operations = "ns_common.ops",
    ns_type_name = "proc_ns_operations.name",
    super_device = "super_block.s_dev",
    super_magic = "super_block.s_magic",
    dentry_parent = "dentry.d_parent",
    dentry_hash = "dentry.d_name.hash_len",
    dentry_name = "dentry.d_name.name",
    vfsmount_root = "vfsmount.mnt_root",
    mount_vfsmount = "mount.mnt",
    mount_parent = "mount.mnt_parent",
    mount_point = "mount.mnt_mountpoint",
    map_ring = "bpf_ringbuf_map.rb",
    ring_consumer = "bpf_ringbuf.consumer_pos",
    ring_producer = "bpf_ringbuf.producer_pos",
    socket_sock = "socket.sk",
    sock_family = "sock_common.skc_family",
    sock_ports = "sock_common.skc_portpair",
    sock_local_v4 = "sock_common.skc_rcv_saddr",
    sock_peer_v4 = "sock_common.skc_daddr",
    // A kernel may lack IPv6, or have Unix sockets in a module. That costs only addresses.
    sock_local_v6 = "sock_common.skc_v6_rcv_saddr|",
    sock_peer_v6 = "sock_common.skc_v6_daddr|",
    sock_protocol = "sock.sk_protocol",
    sock_type = "sock.sk_type",
    sock_backlog = "sock.sk_max_ack_backlog",
    unix_address = "unix_sock.addr|",
    unix_peer = "unix_sock.peer|",
    unix_address_len = "unix_address.len|",
    unix_address_name = "unix_address.name|",
}
