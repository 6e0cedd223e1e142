//! Java's threads: their names, and who owns the lock that each waits for.

use collector_common::InnerTid;
use hashbrown::HashMap;

use super::{heap::Heap, structs::Vm};

const MOST_THREADS: u32 = 65_536;

/// Each `JavaThread`, as of the list that was last read.
#[derive(Default)]
pub struct Threads {
    by_id: HashMap<InnerTid, u64>,
    /// The address of that list, and its length and last entry. A change makes a new list.
    list: (u64, u32, u64),
}

fn id_of(vm: Vm<'_>, thread: u64) -> Option<InnerTid> {
    vm.get(vm.pointer(thread, "JavaThread::_osthread|Thread::_osthread")?, "OSThread::_thread_id")
}

fn object_of(vm: Vm<'_>, thread: u64) -> Option<u64> {
    vm.memory.pointer(vm.pointer(thread, "JavaThread::_threadObj")?, 0)
}

impl Threads {
    fn refresh(&mut self, vm: Vm<'_>) -> Option<()> {
        let list = vm.pointer(0, "ThreadsSMRSupport::_java_thread_list")?;
        let count = vm.get::<u32>(list, "ThreadsList::_length")?.min(MOST_THREADS);
        let entries =
            vm.memory.bytes(vm.pointer(list, "ThreadsList::_threads")?, 8 * count as usize)?;
        let all = entries.as_chunks().0.iter().copied().map(u64::from_ne_bytes);
        let version = (list, count, all.clone().next_back()?);
        if std::mem::replace(&mut self.list, version) != version {
            // Only the new ones need be read.
            let known: HashMap<_, _> = self.by_id.drain().map(|(id, at)| (at, id)).collect();
            let id =
                |at| known.get(&at).copied().filter(|_| at != version.2).or_else(|| id_of(vm, at));
            self.by_id.extend(all.filter_map(|at| Some((id(at)?, at))));
        }
        Some(())
    }

    fn find(&mut self, vm: Vm<'_>, id: InnerTid) -> Option<u64> {
        self.refresh(vm)?;
        let thread = *self.by_id.get(&id)?;
        if id_of(vm, thread) == Some(id) {
            return Some(thread);
        }
        // Another thread has had its memory.
        *self = Self::default();
        None
    }

    pub fn name(&mut self, vm: Vm<'_>, heap: &mut Heap, id: InnerTid) -> Option<String> {
        let name = heap.reference(vm, object_of(vm, self.find(vm, id)?)?, "name")?;
        heap.string(vm, name)
    }

    /// Of a lock of `java.util.concurrent` that is held exclusively.
    pub fn lock_owner(
        &mut self,
        vm: Vm<'_>,
        heap: &mut Heap,
        waiter: InnerTid,
    ) -> Option<InnerTid> {
        let lock = heap.reference(vm, object_of(vm, self.find(vm, waiter)?)?, "parkBlocker")?;
        let owner = heap.reference(vm, lock, "exclusiveOwnerThread")?;
        let thread = vm.memory.pointer(heap.field(vm, owner, "eetop")?, 0)?;
        id_of(vm, thread).filter(|&id| id != waiter && self.by_id.get(&id) == Some(&thread))
    }

    pub fn monitor_owner(&mut self, vm: Vm<'_>, waiter: InnerTid) -> Option<InnerTid> {
        /// The owner took it with no monitor, and has yet to notice that there is one.
        const ANONYMOUS: u64 = 1;
        let own = self.find(vm, waiter)?;
        let monitor = vm.pointer(own, "JavaThread::_current_pending_monitor");
        let monitor =
            monitor.or_else(|| vm.pointer(own, "JavaThread::_current_waiting_monitor"))?;
        let owner = vm.pointer(monitor, "ObjectMonitor::_owner")?;
        let on_stack =
            vm.pointer(monitor, "ObjectMonitor::_stack_locker").filter(|_| owner == ANONYMOUS);
        let object =
            vm.pointer(monitor, "ObjectMonitor::_object").and_then(|it| vm.memory.pointer(it, 0));
        let has_ids = vm.structs.get("JavaThread::_monitor_owner_id").is_some();
        let holds = |&thread: &u64| match (on_stack, owner) {
            (Some(record), _) => is_on_stack(vm, thread, record),
            (_, ANONYMOUS) => {
                object.is_some_and(|it| has_fast_locked(vm, thread, it) == Some(true))
            }
            _ if has_ids => vm.get(thread, "JavaThread::_monitor_owner_id") == Some(owner),
            _ => thread == owner || is_on_stack(vm, thread, owner),
        };
        id_of(vm, self.by_id.values().copied().find(holds)?).filter(|&id| id != waiter)
    }
}

fn is_on_stack(vm: Vm<'_>, thread: u64, address: u64) -> bool {
    let base = vm.pointer(thread, "JavaThread::_stack_base").filter(|&it| it > address);
    base.is_some_and(|base| vm.get(thread, "JavaThread::_stack_size") >= Some(base - address))
}

/// Whether the object is on the thread's lock stack, whose top counts from the thread's start.
fn has_fast_locked(vm: Vm<'_>, thread: u64, object: u64) -> Option<bool> {
    const CAPACITY: usize = 8;
    let stack = vm.structs.get("JavaThread::_lock_stack")?;
    let top = u64::from(vm.get::<u32>(thread.wrapping_add(stack), "LockStack::_top")?);
    let mut entries =
        (stack.checked_add(vm.structs.get("LockStack::_base[0]")?)?..top).step_by(8).take(CAPACITY);
    Some(entries.any(|at| vm.memory.pointer(thread, at) == Some(object)))
}
