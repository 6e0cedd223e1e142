//! Reading kernel and user memory, and the few things that need assembly.

use core::{arch::asm, mem::MaybeUninit};

use aya_ebpf::{helpers::generated, maps::RingBuf, programs::BtfTracePointContext};
use bytemuck::Pod;
use collector_common::{CAST_PLACEHOLDER, CONSTANT_PLACEHOLDER, OFFSET_PLACEHOLDER};

/// What a program on a perf tracepoint returns, so that other tools still get the event.
pub const PASS_ON: u32 = 1;

/// One field of [`Constants`].
macro_rules! constant {
    ($($field:ident).+) => {
        $crate::kernel::constant_at::<{ core::mem::offset_of!(collector_common::Constants, $($field).+) }>()
    };
}
pub(crate) use constant;

/// One field of the kernel's layout.
macro_rules! offset {
    ($field:ident) => {
        $crate::kernel::constant!(layout.$field)
    };
}
pub(crate) use offset;

/// The same, for [`Typed::load`].
macro_rules! field {
    ($field:ident) => {
        $crate::kernel::Field::<{ core::mem::offset_of!(collector_common::Constants, layout.$field) }>
    };
}
pub(crate) use field;

/// A field whose offset becomes a part of the load, and so must be under 32 KiB.
#[derive(Clone, Copy)]
pub struct Field<const BYTE: usize>;

pub trait Offset {
    const PLACEHOLDER: usize;
}

impl<const BYTE: usize> Offset for Field<BYTE> {
    const PLACEHOLDER: usize = OFFSET_PLACEHOLDER as usize + BYTE / 4;
}

/// What one instruction can load.
pub trait Scalar {
    /// # Safety
    ///
    /// The verifier must be able to check `base`.
    unsafe fn load<F: Offset>(base: *const u8, _: F) -> Self;
}

macro_rules! scalar {
    ($type:ty, $load:literal) => {
        impl Scalar for $type {
            #[inline(always)]
            unsafe fn load<F: Offset>(base: *const u8, _: F) -> Self {
                let value;
                // SAFETY: the verifier checks that there is such a field, and the kernel catches a fault.
                unsafe {
                    asm!($load, lateout(reg) value, in(reg) base, const F::PLACEHOLDER, options(readonly, nostack));
                }
                value
            }
        }
    };
}
scalar!(u32, "{0} = *(u32 *)({1} + {2})");
scalar!(u64, "{0} = *(u64 *)({1} + {2})");
scalar!(*const u8, "{0} = *(u64 *)({1} + {2})");

#[inline(always)]
pub fn constant_at<const BYTE: usize>() -> u32 {
    let value: u64;
    // SAFETY: the agent makes this a move of 32 bits.
    unsafe {
        asm!("{0} = {1}", out(reg) value, const CONSTANT_PLACEHOLDER as usize + BYTE / 4, options(nomem, nostack));
        core::hint::assert_unchecked(value <= u32::MAX.into());
    }
    value as u32
}

#[inline(always)]
pub fn current_cpu() -> u32 {
    // SAFETY: the helper has no preconditions.
    unsafe { generated::bpf_get_smp_processor_id() }
}

/// Reads a value that the compiler must not assume it knows.
#[inline(always)]
pub fn fresh<T: Copy>(value: &T) -> T {
    // SAFETY: a reference is valid to read.
    unsafe { (&raw const *value).read_volatile() }
}

/// One store for each word. The compiler would call a loop over bytes for a few words in a row.
#[inline(always)]
pub fn put<T: Pod, const WORDS: usize>(place: &mut T, words: [u64; WORDS]) {
    const { assert!(size_of::<T>() == 8 * WORDS && align_of::<T>() == 8) };
    for (at, word) in words.into_iter().enumerate() {
        // SAFETY: the word lies within `place`, in which any bits are valid.
        unsafe { (&raw mut *place).cast::<u64>().add(at).write_volatile(word) }
    }
}

/// Keeps the compiler from moving a load or a store across it.
#[inline(always)]
pub fn barrier() {
    // SAFETY: changes nothing. An empty block would get line information that the kernel refuses.
    unsafe { asm!("{0} = 0", out(reg) _, options(nostack)) }
}

/// Hides what the compiler knows of a value, so that a bounds check survives for the verifier.
#[inline(always)]
pub fn opaque(mut value: u64) -> u64 {
    // SAFETY: changes nothing.
    unsafe { asm!("{0} += 0", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Atomic even on a per-CPU value, because a uprobe's program can be preempted.
#[inline(always)]
pub fn add(total: &mut u64, amount: u64) {
    // SAFETY: a reference is valid to write.
    unsafe {
        asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) total, in(reg) amount, options(nostack))
    }
}

#[inline(always)]
pub fn set_bits(word: &mut u64, bits: u64) {
    // SAFETY: a reference is valid to write.
    unsafe { asm!("lock *(u64 *)({0} + 0) |= {1}", in(reg) word, in(reg) bits, options(nostack)) }
}

#[inline(always)]
pub fn clear_bits(word: &mut u64, bits: u64) {
    // SAFETY: a reference is valid to write.
    unsafe { asm!("lock *(u64 *)({0} + 0) &= {1}", in(reg) word, in(reg) !bits, options(nostack)) }
}

/// False if `word` did not hold `old`.
#[inline(always)]
pub fn exchange(word: &mut u64, old: u64, new: u64) -> bool {
    let found: u64;
    // SAFETY: a reference is valid to write.
    unsafe {
        asm!("r0 = cmpxchg_64({0} + 0, r0, {1})", in(reg) word, in(reg) new, inout("r0") old => found, options(nostack));
    }
    found == old
}

/// A kernel address whose type the verifier knows. Its fields can be loaded with no helper call,
/// and a load that faults gives zero.
#[derive(Clone, Copy)]
pub struct Typed(*const u8);

impl Typed {
    /// # Safety
    ///
    /// The verifier must know `pointer` as a pointer to a struct of the kernel's.
    pub unsafe fn new(pointer: *const u8) -> Self {
        Self(pointer)
    }

    /// The kernel's own record of a ring buffer.
    #[inline(always)]
    pub fn ring_of(map: &RingBuf) -> Self {
        Self(Self((&raw const *map).cast()).load(field!(map_ring)))
    }

    /// Tells the verifier what `pointer` is. Only for kernels from 6.2 on.
    #[inline(always)]
    pub fn cast(pointer: Pointer, btf_id: u32) -> Self {
        // SAFETY: the agent has made this a call of `bpf_rdonly_cast`, which returns its argument.
        unsafe {
            let cast: extern "C" fn(u64, u32) -> *const u8 =
                core::mem::transmute(CAST_PLACEHOLDER as usize);
            Self(cast(pointer.0, btf_id))
        }
    }

    pub fn as_ptr<T>(self) -> *mut T {
        self.0 as _
    }

    /// For a helper to read through. The verifier refuses to hash it.
    pub fn plain(self) -> Pointer {
        Pointer(self.0 as u64)
    }

    #[inline(always)]
    pub fn load<T: Scalar>(self, field: impl Offset) -> T {
        // SAFETY: the verifier knows the type.
        unsafe { T::load(self.0, field) }
    }

    /// For an `offset` that may be too large for a [`Field`].
    #[inline(always)]
    pub fn load_at<T: Copy>(self, offset: u32) -> T {
        // SAFETY: the verifier checks that there is such a field, and the kernel catches a fault.
        unsafe { self.0.wrapping_add(offset as usize).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub fn follow(self, field: impl Offset) -> Option<Self> {
        Some(Self(self.load(field))).filter(|it| !it.0.is_null())
    }
}

/// A kernel address. A read through a bad one gives zeros.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Pointer(pub u64);

impl Pointer {
    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    pub fn at(self, offset: u32) -> Self {
        Self(self.0.wrapping_add(offset.into()))
    }

    #[inline(always)]
    pub fn read<T: Pod>(self, offset: u32) -> T {
        let mut value = MaybeUninit::<T>::uninit();
        let (to, from) = (value.as_mut_ptr().cast(), self.at(offset).0 as *const _);
        // SAFETY: the helper fills all of `value`, with zeros if the source is bad.
        unsafe {
            generated::bpf_probe_read_kernel(to, size_of::<T>() as u32, from);
            value.assume_init()
        }
    }

    #[inline(always)]
    pub fn follow(self, offset: u32) -> Self {
        Self(self.read(offset))
    }

    /// [`Pointer::read`] of one word, with no helper call where the kernel allows: the word is
    /// passed off as the position in a `struct file`, which is a plain number to the verifier.
    #[inline(always)]
    pub fn word(self, offset: u32) -> u64 {
        let (file_type, position) = (constant!(file_type), offset!(file_position));
        if file_type == 0 {
            return self.read(offset);
        }
        Typed::cast(Self(self.at(offset).0.wrapping_sub(position.into())), file_type)
            .load(field!(file_position))
    }

    #[inline(always)]
    pub fn copy_to(self, buffer: &mut [u8]) {
        let (to, len) = (buffer.as_mut_ptr().cast(), buffer.len() as u32);
        // SAFETY: the helper checks the source, and zeroes the buffer if it is bad.
        unsafe { generated::bpf_probe_read_kernel(to, len, self.0 as *const _) };
    }
}

/// Gives zeros and false where the page is not resident. No `Option`: the verifier refuses the
/// undefined register that stands for the payload of a `None`.
#[inline(always)]
pub fn read_user<T: Pod>(address: u64) -> (T, bool) {
    let mut value = MaybeUninit::<T>::uninit();
    let (to, from) = (value.as_mut_ptr().cast(), address as *const _);
    // SAFETY: the helper fills all of `value`, with zeros if the source is bad.
    unsafe {
        let status = generated::bpf_probe_read_user(to, size_of::<T>() as u32, from);
        (value.assume_init(), status == 0)
    }
}

/// A tracepoint's argument that points to a struct.
#[inline(always)]
pub fn typed_arg(context: &BtfTracePointContext, number: usize) -> Typed {
    Typed(context.arg(number))
}
