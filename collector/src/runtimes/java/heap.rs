//! Reads the fields of Java's objects. The collector may move one at any time, so each is checked
//! to have the field that is asked for.

use hashbrown::HashMap;

use super::structs::Vm;

const MOST_CACHED: usize = 4096;
const DEEPEST_CLASS: usize = 32;
const MOST_FIELDS: u32 = 512;

/// The addresses of the flags that decide an object's layout.
#[derive(Clone, Copy)]
pub struct Flags {
    pub compressed_oops: u64,
    pub compressed_classes: u64,
    pub compact_headers: Option<u64>,
}

pub struct Heap {
    flags: Flags,
    /// By class and name.
    offsets: HashMap<(u64, &'static str), Option<u64>>,
}

fn is_on(vm: Vm<'_>, flag: u64) -> bool {
    vm.memory.get::<u8>(flag, 0) == Some(1)
}

/// `space` is `CompressedOops` or `CompressedKlassPointers`, and `old` what JDK 21 calls its fields.
fn expand(vm: Vm<'_>, narrow: u32, space: &str, old: &str) -> Option<u64> {
    let name = |field| format!("{space}::{field}|{space}::{old}.{field}");
    let (base, shift) = (vm.get::<u64>(0, &name("_base"))?, vm.get::<u32>(0, &name("_shift"))?);
    (narrow != 0).then_some(base.wrapping_add(u64::from(narrow).checked_shl(shift)?))
}

impl Heap {
    pub fn new(flags: Flags) -> Self {
        Self { flags, offsets: HashMap::new() }
    }

    pub fn forget_classes(&mut self) {
        self.offsets.clear();
    }

    fn is_compact(&self, vm: Vm<'_>) -> bool {
        self.flags.compact_headers.is_some_and(|it| is_on(vm, it))
    }

    fn class_of(&self, vm: Vm<'_>, object: u64) -> Option<u64> {
        const CLASS_SHIFT: u32 = 42;
        let narrow = if self.is_compact(vm) {
            (vm.memory.get::<u64>(object, 0)? >> CLASS_SHIFT) as u32
        } else if is_on(vm, self.flags.compressed_classes) {
            vm.memory.get(object, 8)?
        } else {
            return vm.memory.pointer(object, 8);
        };
        expand(vm, narrow, "CompressedKlassPointers", "_narrow_klass")
    }

    /// The address of a field.
    pub fn field(&mut self, vm: Vm<'_>, object: u64, name: &'static str) -> Option<u64> {
        if self.offsets.len() >= MOST_CACHED {
            self.offsets.clear();
        }
        let class = self.class_of(vm, object)?;
        let find = || {
            let all = std::iter::successors(Some(class), |&it| vm.pointer(it, "Klass::_super"));
            // The JDK's own field, and not one of its name in a class of the user's.
            let all: Vec<_> = all.take(DEEPEST_CLASS).collect();
            all.into_iter().rev().find_map(|it| own_field(vm, it, name))
        };
        Some(object.wrapping_add((*self.offsets.entry((class, name)).or_insert_with(find))?))
    }

    pub fn reference(&mut self, vm: Vm<'_>, object: u64, name: &'static str) -> Option<u64> {
        let at = self.field(vm, object, name)?;
        if !is_on(vm, self.flags.compressed_oops) {
            return vm.memory.pointer(at, 0);
        }
        expand(vm, vm.memory.get(at, 0)?, "CompressedOops", "_narrow_oop")
    }

    pub fn string(&mut self, vm: Vm<'_>, string: u64) -> Option<String> {
        const LONGEST: u32 = 512;
        let is_latin1 = vm.memory.get::<u8>(self.field(vm, string, "coder")?, 0)? == 0;
        let array = self.reference(vm, string, "value")?;
        (vm.class_name(self.class_of(vm, array)?)? == "[B").then_some(())?;
        let is_narrow = is_on(vm, self.flags.compressed_classes);
        let len_at = if self.is_compact(vm) {
            8
        } else if is_narrow {
            12
        } else {
            16
        };
        // Before JDK 23 the elements begin on a whole word.
        let start = if len_at == 16 && vm.version < 23 { 24 } else { len_at + 4 };
        let len = vm.memory.get::<u32>(array, len_at)?.min(LONGEST);
        let bytes = vm.memory.bytes(array.wrapping_add(start), len as usize)?;
        Some(if is_latin1 {
            bytes.into_iter().map(char::from).collect()
        } else {
            let units: Vec<_> =
                bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes).collect();
            String::from_utf16_lossy(&units)
        })
    }
}

/// The offset of a field that this very class declares.
fn own_field(vm: Vm<'_>, class: u64, name: &str) -> Option<u64> {
    let pool = vm.pointer(class, "InstanceKlass::_constants")?;
    (vm.pointer(pool, "ConstantPool::_pool_holder")? == class).then_some(())?;
    let mut fields = declared_fields(vm, class)?.into_iter();
    fields.find(|it| vm.constant(pool, it.0).is_some_and(|it| it == name)).map(|it| it.1.into())
}

/// The index of each one's name, and its offset.
fn declared_fields(vm: Vm<'_>, class: u64) -> Option<Vec<(u32, u32)>> {
    const ELEMENTS: u64 = 4;
    if let Some(array) = vm.pointer(class, "InstanceKlass::_fields") {
        let count =
            u32::from(vm.get::<u16>(class, "InstanceKlass::_java_fields_count")?).min(MOST_FIELDS);
        let bytes = vm.memory.bytes(array.wrapping_add(ELEMENTS), 12 * count as usize)?;
        let rows = bytes.chunks_exact(12).map(bytemuck::pod_read_unaligned::<[u16; 6]>);
        // Two bits of a tag lie below the offset.
        return Some(
            rows.map(|it| (it[1].into(), (u32::from(it[5]) << 16 | u32::from(it[4])) >> 2))
                .collect(),
        );
    }
    /// The flags that each add a number to a field's entry.
    const OPTIONAL: u32 = 0b1_0101;
    let array = vm.pointer(class, "InstanceKlass::_fieldinfo_stream")?;
    let bytes =
        vm.memory.bytes(array.wrapping_add(ELEMENTS), vm.memory.get::<u32>(array, 0)? as usize)?;
    let mut stream = vm.stream(&bytes);
    let (count, _injected) = (stream.unsigned()?, stream.unsigned()?);
    let field = |_| {
        let [name, _signature, offset, _access, flags] = [(); 5].map(|()| stream.unsigned());
        (0..(flags? & OPTIONAL).count_ones()).try_for_each(|_| stream.unsigned().map(drop))?;
        name.zip(offset)
    };
    (0..count.min(MOST_FIELDS)).map(field).collect()
}
