//! The probes. They need BTF tracepoints, ring buffers and attach cookies: Linux 5.15.
//!
//! A function with a loop or many branches is exported and takes only numbers. The verifier then checks it once,
//! instead of once for each way to reach it, which is most of the agent's start.
//!
//! One whose result has only a few values returns a `u64`, which its caller passes through `opaque`.
//! Otherwise LLVM 22 can turn that result into a constant.
//!
//! A chain of calls may have 8 frames and 512 bytes of stack. Linux 6.1 rounds each frame up to 32
//! bytes, and the chains under `sched_switch` come close to that limit. `cargo xtask ebpf` checks it.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod accounting;
mod arch;
mod bytes;
mod clock;
mod contenders;
mod cpu_ring;
mod decode;
mod descriptor;
mod enter;
mod exit;
mod faults;
mod gil;
mod goroutine;
mod io_uring;
mod iterator;
mod kernel;
mod lifecycle;
mod maps;
mod object;
mod path;
mod ring;
mod run_queue;
mod runtime;
mod sample;
mod scheduler;
mod scratch;
mod site_cache;
mod sleep;
mod sleep_cause;
mod slot;
mod socket;
mod span;
mod stack;
mod targets;
mod task;
mod task_record;
mod throttle;
mod token_bucket;
mod unwind;
mod uprobe;
mod user_memory;
mod vma;
mod waits;
mod wake;
mod wake_sampling;
mod within;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier refuses any program that can get here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
