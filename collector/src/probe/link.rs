//! Replaces the placeholders in the object's instructions. See `collector_common::Constants`.

use std::os::fd::RawFd;

use anyhow::{Context as _, Result};
use collector_common::{
    CAST_PLACEHOLDER, CONSTANT_PLACEHOLDER, Constants, OFFSET_PLACEHOLDER, SHARED_PLACEHOLDER,
};

const CALL: u8 = 0x85;
const LOAD: u8 = 0x79;
const LOAD_32: u8 = 0x61;
const MOVE: u8 = 0xb7;
const MOVE_32: u8 = 0xb4;
const MOVE_64: u8 = 0x18;
const MOVE_REGISTER: u8 = 0xbf;

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(8))]
pub struct Instruction {
    code: u8,
    /// The source in the upper half, and the destination in the lower.
    registers: u8,
    offset: u16,
    number: u32,
}

/// `cast` is the BTF id of `bpf_rdonly_cast`, since aya does not link calls of kernel functions.
pub fn link(
    object: &[u8],
    constants: &Constants,
    shared: RawFd,
    cast: Option<u32>,
) -> Result<Vec<Instruction>> {
    const KERNEL_FUNCTION: u8 = 0x20;
    const MAP_VALUE: u8 = 0x20;
    const R1_TO_R0: u8 = 0x10;
    let words: &[u32] = bytemuck::must_cast_slice(std::slice::from_ref(constants));
    let word = |given: u32, first: u32| words.get(given.wrapping_sub(first) as usize).copied();
    let mut all = vec![bytemuck::Zeroable::zeroed(); object.len().div_ceil(8)];
    bytemuck::must_cast_slice_mut(&mut all)[..object.len()].copy_from_slice(object);
    for it in &mut all {
        match *it {
            Instruction { code: CALL, registers: 0, offset: 0, number: CAST_PLACEHOLDER } => {
                // Where there is none to call, the code is dead.
                (it.code, it.registers, it.number) =
                    cast.map_or((MOVE_REGISTER, R1_TO_R0, 0), |id| (CALL, KERNEL_FUNCTION, id));
            }
            Instruction { code: MOVE_64, offset: 0, number: SHARED_PLACEHOLDER, .. } => {
                (it.registers, it.number) = (it.registers | MAP_VALUE, shared as u32);
            }
            Instruction { code: MOVE, offset: 0, number, .. } => {
                if let Some(value) = word(number, CONSTANT_PLACEHOLDER) {
                    (it.code, it.number) = (MOVE_32, value);
                }
            }
            Instruction { code: LOAD | LOAD_32, offset, number: 0, .. } => {
                if let Some(value) = word(offset.into(), OFFSET_PLACEHOLDER.into()) {
                    it.offset =
                        i16::try_from(value).context("a kernel field is out of reach")? as u16;
                }
            }
            _ => {}
        }
    }
    Ok(all)
}
