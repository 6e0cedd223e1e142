//! The frames of MySQL's protocol, and the fields within them.

use std::io::{Read, Write};

use anyhow::{Context as _, Result};

/// A frame this long is followed by another of the same packet.
const FULL_FRAME: usize = 0xff_ffff;
const FLUSH_AT: usize = 64 << 10;

pub trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

pub struct Wire {
    stream: Box<dyn Stream>,
    sequence: u8,
    pending: Vec<u8>,
}

pub enum Received {
    Packet(Vec<u8>),
    TooLong,
    Closed,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self { stream, sequence: 0, pending: Vec::new() }
    }

    /// Goes on over another stream, as after a switch to TLS.
    pub fn wrap(self, wrap: impl FnOnce(Box<dyn Stream>) -> Box<dyn Stream>) -> Self {
        Self { stream: wrap(self.stream), ..self }
    }

    /// Sends what is pending first. `most` is less than a full frame.
    pub fn receive(&mut self, most: usize) -> Result<Received> {
        self.flush()?;
        let mut header = [0; 4];
        if self.stream.read_exact(&mut header).is_err() {
            return Ok(Received::Closed);
        }
        self.sequence = header[3].wrapping_add(1);
        let len = (u32::from_le_bytes(header) & 0xff_ffff) as usize;
        if len > most {
            // A client reads our refusal only once it has sent everything.
            std::io::copy(&mut (&mut self.stream).take(len as u64), &mut std::io::sink())?;
            return Ok(Received::TooLong);
        }
        let mut packet = vec![0; len];
        self.stream.read_exact(&mut packet)?;
        Ok(Received::Packet(packet))
    }

    pub fn send(&mut self, Packet(bytes): Packet) -> Result<()> {
        let end = bytes.len().is_multiple_of(FULL_FRAME).then_some(&[][..]);
        for frame in bytes.chunks(FULL_FRAME).chain(end) {
            self.pending.extend(&(frame.len() as u32).to_le_bytes()[..3]);
            self.pending.push(self.sequence);
            self.pending.extend(frame);
            self.sequence = self.sequence.wrapping_add(1);
        }
        if self.pending.len() >= FLUSH_AT { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.stream.write_all(&std::mem::take(&mut self.pending))?;
        Ok(self.stream.flush()?)
    }
}

#[derive(Default)]
pub struct Packet(Vec<u8>);

impl Packet {
    pub fn of(first: u8) -> Self {
        Self(vec![first])
    }

    pub fn bytes(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend(bytes.as_ref());
        self
    }

    /// The lowest `len` bytes.
    pub fn fixed(self, len: usize, number: impl Into<u64>) -> Self {
        self.bytes(&number.into().to_le_bytes()[..len])
    }

    /// In as few bytes as it takes.
    pub fn number(self, number: u64) -> Self {
        match number {
            ..0xfb => self.fixed(1, number),
            0xfb..0x1_0000 => self.bytes([0xfc]).fixed(2, number),
            0x1_0000..0x100_0000 => self.bytes([0xfd]).fixed(3, number),
            _ => self.bytes([0xfe]).fixed(8, number),
        }
    }

    /// After its length.
    pub fn text(self, text: &str) -> Self {
        self.number(text.len() as u64).bytes(text)
    }
}

/// The rest of a client's packet.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).context("a packet ends too early")
    }

    pub fn fixed(&mut self, len: usize) -> Result<u64> {
        Ok(self.bytes(len)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    /// After its length.
    pub fn counted(&mut self) -> Result<&'a [u8]> {
        let len = match self.fixed(1)? {
            0xfc => self.fixed(2)?,
            0xfd => self.fixed(3)?,
            0xfe => self.fixed(8)?,
            len => len,
        };
        self.bytes(len as usize)
    }

    /// Up to a NUL, or the end.
    pub fn terminated(&mut self) -> &'a [u8] {
        let mut parts = self.0.splitn(2, |&byte| byte == 0);
        let first = parts.next().unwrap_or_default();
        self.0 = parts.next().unwrap_or_default();
        first
    }
}
