//! What the probes and the agent must agree on: records, map layouts and ids.

#![no_std]

mod call;
mod ids;
mod layout;
mod maps;
mod record;

pub use call::*;
pub use ids::*;
pub use layout::*;
pub use maps::*;
pub use record::*;

/// Declares a one-byte code with named values. Unlike an enum, any byte is a valid value, so a
/// record can be read straight from the ring.
macro_rules! code {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $value:ident),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[derive(bytemuck::Pod, bytemuck::Zeroable)]
        #[repr(transparent)]
        pub struct $name(pub u8);

        const _: () = {
            #[allow(non_camel_case_types, clippy::upper_case_acronyms, reason = "constant names")]
            enum Position { $($value),+ }

            impl $name {
                $($(#[$doc])* pub const $value: Self = Self(Position::$value as u8);)+
                pub const ALL: &[Self] = &[$(Self::$value),+];
            }
        };
    };
}
use code;
