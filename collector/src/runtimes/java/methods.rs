//! A method's name, file and lines.

use std::sync::Arc;

use super::structs::Vm;
use crate::frame::Frame;

/// How the names of the JDK's own classes begin.
const LIBRARY: &[&str] = &["java.", "javax.", "jdk.", "sun.", "com.sun.", "kotlin.", "scala."];

pub struct Method {
    name: String,
    file: Option<String>,
    /// The address of its bytecode, and its length.
    pub bytecode: (u64, u32),
    /// Each line with the index of its first bytecode.
    lines: Vec<(i32, i32)>,
}

impl Method {
    pub fn read(vm: Vm<'_>, method: u64) -> Option<Self> {
        const HAS_LINES: u16 = 1;
        const LONGEST_TABLE: usize = 16 << 10;
        let fixed = vm.pointer(method, "Method::_constMethod")?;
        let pool = vm.pointer(fixed, "ConstMethod::_constants")?;
        let class = vm.pointer(pool, "ConstantPool::_pool_holder")?;
        // What is no method is unlikely to lead to a class that leads back to the pool.
        (vm.pointer(class, "InstanceKlass::_constants")? == pool).then_some(())?;
        let constant = |base, field| {
            vm.constant(pool, vm.get::<u16>(base, field).filter(|&it| it != 0)?.into())
        };
        let name =
            format!("{}.{}", vm.class_name(class)?, constant(fixed, "ConstMethod::_name_index")?);
        let start = fixed.wrapping_add(vm.structs.get("ConstMethod")?);
        let len = u32::from(vm.get::<u16>(fixed, "ConstMethod::_code_size")?);
        let flags = vm.get::<u16>(fixed, "ConstMethod::_flags|ConstMethod::_flags._flags")?;
        let size = 8 * vm.get::<u32>(fixed, "ConstMethod::_constMethod_size")? as usize;
        let table = || vm.memory.up_to(start.wrapping_add(len.into()), size.min(LONGEST_TABLE));
        let lines = (flags & HAS_LINES != 0).then(|| read_lines(vm, &table())).flatten();
        let file = constant(pool, "ConstantPool::_source_file_name_index");
        Some(Self { name, file, bytecode: (start, len), lines: lines.unwrap_or_default() })
    }

    /// With whether it is the user's own. `None` for the glue of a lambda, which Java hides too.
    pub fn frame(&self, index: Option<i32>) -> Option<(Arc<Frame>, bool)> {
        let is_hidden =
            self.name.contains("$$Lambda") || self.name.starts_with("java.lang.invoke.LambdaForm$");
        // A synchronized method takes its monitor at index -1.
        let line =
            index.and_then(|index| self.lines.iter().filter(|it| it.0 <= index.max(0)).max());
        let source = self.file.as_ref().zip(line).map(|(file, (_, line))| format!("{file}:{line}"));
        let is_own = !LIBRARY.iter().any(|it| self.name.starts_with(it));
        (!is_hidden).then(|| (Arc::new(Frame { function: self.name.clone(), source }), is_own))
    }
}

/// Steps in the bytecode and in lines, mostly in one byte, up to a zero.
fn read_lines(vm: Vm<'_>, table: &[u8]) -> Option<Vec<(i32, i32)>> {
    let (mut stream, mut lines, mut last) = (vm.stream(table), Vec::new(), (0i32, 0i32));
    loop {
        let step = match stream.byte()? {
            0 => return Some(lines),
            u8::MAX => (stream.signed()?, stream.signed()?),
            byte => ((byte >> 3).into(), (byte & 7).into()),
        };
        last = (last.0.checked_add(step.0)?, last.1.checked_add(step.1)?);
        lines.push(last);
    }
}
