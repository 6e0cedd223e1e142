//! Reads the current thread's state in its runtime. See `collector_common::RuntimeLayout`.

use core::mem::MaybeUninit;

use aya_ebpf::{bindings::BPF_F_NO_PREALLOC, macros::map, maps::HashMap};
use collector_common::{
    Address, FIRST_KEY, Fields, KEY_SIZE, KEYS_SEARCHED, Kind, Pid, RuntimeFrame, RuntimeKind,
    RuntimeLayout, TRACE_FRAMES, ThreadContext,
};

use crate::{
    arch::Regs,
    kernel::{copy_from_user, opaque, put, read_user, zeroed},
    maps::{MAX_TASKS, borrow},
    ring,
    task::Task,
};

#[map]
static RUNTIMES: HashMap<Pid, RuntimeLayout> =
    HashMap::with_max_entries(MAX_TASKS / 8, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn layout(pid: Pid) -> Option<&'static RuntimeLayout> {
    borrow(RUNTIMES.get_ptr_mut(pid)).map(|it| &*it)
}

#[inline(always)]
fn word(base: u64, offset: u16) -> u64 {
    read_user(base.wrapping_add(offset.into())).0
}

/// A read of user memory costs about the same for one word as for these.
pub struct FieldBuffer<'a>(&'a mut [u64; Fields::SPAN]);

impl<'a> FieldBuffer<'a> {
    /// The verifier allows a read of variable length only into memory that has been written.
    #[inline(always)]
    pub fn new(place: &'a mut MaybeUninit<[u64; Fields::SPAN]>) -> Self {
        Self(zeroed(place))
    }

    #[inline(always)]
    pub fn read(&mut self, base: u64, fields: &Fields) -> [u64; 3] {
        let within = |index: u8| usize::from(index) % Fields::SPAN;
        copy_from_user(&mut self.0[..=within(fields.last)], base.wrapping_add(fields.start.into()));
        let [first, second, third] = fields.indexes;
        [self.0[within(first)], self.0[within(second)], self.0[within(third)]]
    }
}

/// For where the BPF stack has no room for a [`FieldBuffer`].
#[inline(always)]
fn read_singly(base: u64, fields: &Fields) -> [u64; 3] {
    let [first, second, third] = fields.offsets();
    [word(base, first), word(base, second), word(base, third)]
}

/// Zero if the thread has none.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_thread_state(thread_offset: u32, descriptor_offset: u32) -> u64 {
    let own = Task::current().thread_pointer().0.wrapping_sub(descriptor_offset.into());
    for key in 0..KEYS_SEARCHED {
        let state: u64 = read_user(own.wrapping_add(FIRST_KEY + key * KEY_SIZE)).0;
        if state != 0 && word(state, thread_offset as u16) == own {
            return state;
        }
    }
    0
}

/// The innermost frame of a [`RuntimeKind::FRAME_LIST`], or zero.
#[inline(always)]
pub fn first_frame(layout: &RuntimeLayout) -> u64 {
    let state = opaque(find_thread_state(layout.thread.into(), layout.descriptor_offset.into()));
    if state == 0 {
        return 0;
    }
    let first = word(state, layout.first);
    if layout.has_second == 0 { first } else { word(first, layout.second) }
}

/// With the address of the next. `at` is not zero.
#[inline(always)]
pub fn frame_at(
    layout: &RuntimeLayout,
    at: u64,
    mut read: impl FnMut(u64, &Fields) -> [u64; 3],
) -> (RuntimeFrame, u64) {
    let [code, instruction, previous] = read(at, &layout.frame);
    let [line, name, file] = read(code, &layout.identity);
    let frame = RuntimeFrame {
        code: Address(code),
        instruction: instruction & u64::MAX >> (layout.spare_bits % 64),
        identity: line ^ name ^ file,
    };
    (frame, previous)
}

#[inline(always)]
pub fn wait_event(layout: &RuntimeLayout) -> RuntimeFrame {
    let at = word(layout.root.0, 0).wrapping_add(layout.first.into());
    RuntimeFrame { code: Address(0), instruction: read_user::<u32>(at).0.into(), identity: 0 }
}

#[repr(C)]
struct Record<const FRAMES: usize> {
    context: ThreadContext,
    frames: [RuntimeFrame; FRAMES],
}

/// Why a stack is being copied.
#[derive(Clone, Copy)]
pub struct Purpose {
    pub kind: Kind,
    /// The agent has not seen this call chain, or may not have.
    pub is_new: bool,
    /// The variables in its frames can tell which lock it waits for.
    pub is_on_lock: bool,
}

/// Call before each copy of the stack. If it returns false, the copy must not be sent.
#[inline(always)]
pub fn send_context(copy: Purpose, sp: Address) -> bool {
    let flags = u32::from(copy.is_new) | u32::from(copy.is_new && copy.is_on_lock) << 1;
    opaque(push_context(copy.kind.0.into(), sp.0, flags)) != 0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn push_context(precedes: u32, sp: u64, flags: u32) -> u64 {
    let (task, is_new, wants_registers) = (Task::current(), flags & 1 != 0, flags & 2 != 0);
    let fill = |context: &mut ThreadContext| {
        (context.kind, context.precedes) = (Kind::THREAD_CONTEXT, Kind(precedes as u8));
        (context.tid, context.sp, context.has_frames) = (task.tid(), Address(sp), 1);
        context.thread_pointer = task.thread_pointer();
        put(&mut context.saved, Regs::of(task).saved());
    };
    let pushed = match layout(task.pid()) {
        // The agent reads the code objects, which must be done before the process ends.
        Some(layout) if layout.kind == RuntimeKind::FRAME_LIST => {
            ring::push_waking(is_new, |record: &mut Record<TRACE_FRAMES>| {
                fill(&mut record.context);
                record.context.count = 0;
                let mut at = first_frame(layout);
                for (index, frame) in record.frames.iter_mut().enumerate() {
                    if at == 0 {
                        break;
                    }
                    (*frame, at) = frame_at(layout, at, read_singly);
                    record.context.count = index as u8 + 1;
                }
            })
        }
        // Other runtimes have code in memory to be read too.
        Some(layout) => {
            let has_event = layout.kind == RuntimeKind::WAIT_EVENT;
            ring::push_waking(is_new && !has_event, |record: &mut Record<1>| {
                fill(&mut record.context);
                (record.context.count, record.frames) = (has_event.into(), [wait_event(layout)]);
            })
        }
        None if wants_registers => ring::push_in_place(|context: &mut ThreadContext| {
            fill(context);
            (context.has_frames, context.count) = (0, 0);
        }),
        None => true,
    };
    pushed.into()
}
