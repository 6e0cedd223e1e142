//! Splits the bytes of a ring record into its typed parts.

use bytemuck::Pod;
use collector_common::{Brief, Kind, Path, Socket, Span, Task, Wait};

pub enum Record<'a> {
    Wait(&'a Wait, &'a [u8]),
    Brief(&'a Brief),
    /// With its parts from leaf to root, each ended by a NUL.
    Path(&'a Path, &'a [u8]),
    Socket(&'a Socket),
    /// With its text.
    Span(&'a Span, &'a [u8]),
    Task(&'a Task),
}

fn split<T: Pod>(bytes: &[u8]) -> Option<(&T, &[u8])> {
    let (head, rest) = bytes.split_at_checked(size_of::<T>())?;
    Some((bytemuck::try_from_bytes(head).ok()?, rest))
}

impl<'a> Record<'a> {
    #[inline(always)]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        Some(match Kind(*bytes.first()?) {
            Kind::BRIEF => Self::Brief(split(bytes)?.0),
            Kind::WAIT => {
                let (wait, stack) = split::<Wait>(bytes)?;
                Self::Wait(wait, stack.get(..wait.stack_len.into())?)
            }
            Kind::FILE_NAME | Kind::MAPPING | Kind::PROGRAM => {
                let (path, parts) = split(bytes)?;
                Self::Path(path, parts)
            }
            Kind::SOCKET_NAME => Self::Socket(split(bytes)?.0),
            Kind::SPAN => {
                let (span, text) = split::<Span>(bytes)?;
                Self::Span(span, text.get(..span.text_len.into())?)
            }
            _ => Self::Task(split(bytes)?.0),
        })
    }
}
