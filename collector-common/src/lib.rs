//! What the probes and the agent must agree on: records, map layouts and ids.

#![no_std]

mod call;
mod constants;
mod cookie;
mod ids;
mod layout;
mod maps;
mod record;
mod route;

pub use call::*;
pub use constants::*;
pub use cookie::*;
pub use ids::*;
pub use layout::*;
pub use maps::*;
pub use record::*;
pub use route::*;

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
