//! Reads the current thread's state in its runtime. See `collector_common::RuntimeLayout`.

use aya_ebpf::{bindings::BPF_F_NO_PREALLOC, macros::map, maps::HashMap};
use collector_common::{
    Address, FIRST_KEY, FrameRecord, KEY_SIZE, KEYS_SEARCHED, Kind, Pid, RuntimeFrame, RuntimeKind,
    RuntimeLayout, TRACE_FRAMES, ThreadContext,
};

use crate::{
    arch::Regs,
    kernel::{opaque, put, read_user},
    maps::{MAX_TASKS, borrow},
    ring,
    task::Task,
    user_memory::{Nearby, Unbuffered, UserMemory},
};

#[map]
static RUNTIMES: HashMap<Pid, RuntimeLayout> =
    HashMap::with_max_entries(MAX_TASKS / 8, BPF_F_NO_PREALLOC);

/// The fields of a frame or a code object that we read lie this close to the first of them.
const FIELDS: Nearby = Nearby { below: 8, above: 80 };

#[inline(always)]
fn any_layout(pid: Pid) -> Option<&'static RuntimeLayout> {
    borrow(RUNTIMES.get_ptr_mut(pid)).map(|it| &*it)
}

/// Of a runtime that has a say in call sites.
#[inline(always)]
pub fn layout(pid: Pid) -> Option<&'static RuntimeLayout> {
    any_layout(pid).filter(|it| it.kind != RuntimeKind::FRAME_POINTERS)
}

#[inline(always)]
fn word(base: u64, offset: u16) -> u64 {
    read_user(base.wrapping_add(offset.into())).0
}

/// The current thread's `pthread_t`.
#[inline(always)]
fn own_descriptor(offset: u32) -> u64 {
    Task::current().thread_pointer().0.wrapping_sub(offset.into())
}

/// Zero if the thread has none.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_thread_state(thread_offset: u32, descriptor_offset: u32) -> u64 {
    let own = own_descriptor(descriptor_offset);
    for key in 0..KEYS_SEARCHED {
        let state: u64 = read_user(own.wrapping_add(FIRST_KEY + key * KEY_SIZE)).0;
        if state != 0 && word(state, thread_offset as u16) == own {
            return state;
        }
    }
    0
}

/// Of a [`RuntimeKind::FRAME_LIST`], or zero.
#[inline(always)]
pub fn thread_state(layout: &RuntimeLayout) -> u64 {
    opaque(find_thread_state(layout.thread.into(), layout.descriptor_offset.into()))
}

/// The innermost frame, or zero.
#[inline(always)]
pub fn first_frame(layout: &RuntimeLayout, state: u64) -> u64 {
    if state == 0 { 0 } else { frame_from(layout, word(state, layout.first)) }
}

/// The same for a `state` that may have become another thread's.
#[inline(always)]
pub fn first_frame_if_own(layout: &RuntimeLayout, state: u64, memory: &mut impl UserMemory) -> u64 {
    let both = Nearby { below: 0, above: layout.thread.wrapping_sub(layout.first) % 256 };
    let mut field = |offset: u16| memory.word(state.wrapping_add(offset.into()), both);
    let (first, thread) = (field(layout.first), field(layout.thread));
    if thread == own_descriptor(layout.descriptor_offset.into()) {
        frame_from(layout, first)
    } else {
        0
    }
}

#[inline(always)]
fn frame_from(layout: &RuntimeLayout, first: u64) -> u64 {
    if layout.has_second == 0 { first } else { word(first, layout.second) }
}

/// The frame without its identity, and the address of the next. `at` is not zero.
#[inline(always)]
pub fn frame_at(
    layout: &RuntimeLayout,
    at: u64,
    memory: &mut impl UserMemory,
) -> (RuntimeFrame, u64) {
    /// Four frames or so.
    const CALLERS: u16 = 640;
    let nearby = Nearby {
        below: FIELDS.below + (u16::from(layout.has_frame_stack) & 1) * CALLERS,
        ..FIELDS
    };
    let mut field = |index: usize| memory.word(at.wrapping_add(layout.frame[index].into()), nearby);
    let (code, instruction, previous) = (field(0), field(1), field(2));
    let instruction = instruction & u64::MAX >> (layout.spare_bits % 64);
    (RuntimeFrame { code: Address(code), instruction, identity: 0 }, previous)
}

#[inline(always)]
pub fn identity(layout: &RuntimeLayout, code: Address, memory: &mut impl UserMemory) -> u64 {
    let mut field =
        |index: usize| memory.word(code.0.wrapping_add(layout.identity[index].into()), FIELDS);
    field(0) ^ field(1) ^ field(2)
}

#[inline(always)]
pub fn wait_event(layout: &RuntimeLayout) -> RuntimeFrame {
    let at = word(layout.root.0, 0).wrapping_add(layout.first.into());
    RuntimeFrame { code: Address(0), instruction: read_user::<u32>(at).0.into(), identity: 0 }
}

#[repr(C)]
struct Record<Frame, const FRAMES: usize> {
    context: ThreadContext,
    frames: [Frame; FRAMES],
}

#[inline(always)]
fn fill(context: &mut ThreadContext, task: Task, precedes: Kind, sp: u64, runtime: RuntimeKind) {
    (context.kind, context.precedes, context.count) = (Kind::THREAD_CONTEXT, precedes, 0);
    (context.tid, context.sp, context.runtime) = (task.tid(), Address(sp), runtime);
    context.thread_pointer = task.thread_pointer();
    put(&mut context.saved, Regs::of(task).saved());
}

/// Go calls the vDSO and parts of its runtime on a thread's own stack, so a copy lacks the goroutine's
/// frames. Call before a CPU sample's. If it returns zero, the copy must not be sent.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn push_frame_records() -> u64 {
    const KIND: RuntimeKind = RuntimeKind::FRAME_POINTERS;
    let task = Task::current();
    let pushed = any_layout(task.pid()).is_none_or(|it| it.kind != KIND)
        || ring::push_in_place(|record: &mut Record<FrameRecord, TRACE_FRAMES>| {
            let registers = Regs::of(task).frame();
            fill(&mut record.context, task, Kind::CPU_SAMPLE, registers.sp.0, KIND);
            let mut address = registers.bp;
            for (index, frame) in record.frames.iter_mut().enumerate() {
                let ([frame_pointer, return_address], is_read) = read_user(address.0);
                if !is_read {
                    break;
                }
                *frame = FrameRecord { address, frame_pointer, return_address };
                (address, record.context.count) = (frame_pointer, index as u8 + 1);
            }
        });
    pushed.into()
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
    let fill = |context: &mut _, runtime| fill(context, task, Kind(precedes as u8), sp, runtime);
    let pushed = match layout(task.pid()) {
        // The agent reads the code objects, which must be done before the process ends.
        Some(layout) if layout.kind == RuntimeKind::FRAME_LIST => {
            ring::push_waking(is_new, |record: &mut Record<RuntimeFrame, TRACE_FRAMES>| {
                fill(&mut record.context, RuntimeKind::FRAME_LIST);
                let mut at = first_frame(layout, thread_state(layout));
                for (index, frame) in record.frames.iter_mut().enumerate() {
                    if at == 0 {
                        break;
                    }
                    (*frame, at) = frame_at(layout, at, &mut Unbuffered);
                    frame.identity = identity(layout, frame.code, &mut Unbuffered);
                    record.context.count = index as u8 + 1;
                }
            })
        }
        // Other runtimes have code in memory to be read too.
        Some(layout) => {
            let has_event = layout.kind == RuntimeKind::WAIT_EVENT;
            ring::push_waking(is_new && !has_event, |record: &mut Record<RuntimeFrame, 1>| {
                fill(&mut record.context, layout.kind);
                (record.context.count, record.frames) = (has_event.into(), [wait_event(layout)]);
            })
        }
        None if wants_registers => ring::push_in_place(|it| fill(it, RuntimeKind::NONE)),
        None => true,
    };
    pushed.into()
}
