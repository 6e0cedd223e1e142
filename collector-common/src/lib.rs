//! What the probes and the agent must agree on: records, map layouts and ids.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod arch;
mod call;
mod constants;
mod cpu_ring;
mod function;
mod futex_sleep;
mod gil;
mod ids;
mod layout;
mod library;
mod maps;
mod names;
mod record;
mod request;
mod runtime;
mod scheduler;
mod shared;
mod task;
mod unwind;
mod wait;
mod wake;

pub use arch::*;
pub use call::*;
pub use constants::*;
pub use cpu_ring::*;
pub use function::*;
pub use futex_sleep::*;
pub use gil::*;
pub use ids::*;
pub use layout::*;
pub use library::*;
pub use maps::*;
pub use names::*;
pub use record::*;
pub use request::*;
pub use runtime::*;
pub use scheduler::*;
pub use shared::*;
pub use task::*;
pub use unwind::*;
pub use wait::*;
pub use wake::*;

/// Declares a one-byte code with named values. Unlike an enum, any byte is a valid value, so a
/// record can be read straight from the ring.
macro_rules! code {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $value:ident),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[derive(bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(transparent)]
        pub struct $name(pub u8);

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$value),+];
            code!(@from 0; $($(#[$doc])* $value)+);
        }
    };
    (@from $number:expr;) => {};
    (@from $number:expr; $(#[$doc:meta])* $value:ident $($rest:tt)*) => {
        $(#[$doc])* pub const $value: Self = Self($number);
        code!(@from $number + 1; $($rest)*);
    };
}
use code;

/// Declares one byte of flags as plain data, for the same reason.
macro_rules! flags {
    ($(#[$meta:meta])* $name:ident { $($flags:tt)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[derive(bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(transparent)]
        pub struct $name(u8);

        bitflags::bitflags! {
            impl $name: u8 { $($flags)+ }
        }
    };
}
use flags;
