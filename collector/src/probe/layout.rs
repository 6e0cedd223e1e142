//! Reads the offsets of kernel fields from BTF.

use anyhow::{Context as _, Result};
use btf_rs::{Btf, Struct, Type};
use collector_common::KernelLayout;

use super::requirements::BTF_PATH;

pub struct Kernel {
    pub layout: KernelLayout,
    pub cast: Option<Cast>,
}

/// The ids by which a probe can have a `struct file` typed, and so load from it directly.
#[derive(Clone, Copy)]
pub struct Cast {
    pub function: u32,
    pub file_type: u32,
}

pub fn read() -> Result<Kernel> {
    // From a file, the parser would seek for each type.
    let btf = Btf::from_bytes(&std::fs::read(BTF_PATH)?).context("cannot read the kernel's BTF")?;
    let id = |name, is: fn(&Type) -> bool| {
        let ids = btf.resolve_ids_by_name(name).ok()?;
        ids.into_iter().find(|&id| btf.resolve_type_by_id(id).is_ok_and(|it| is(&it)))
    };
    let ids = id("bpf_rdonly_cast", |it| matches!(it, Type::Func(_)))
        .zip(id("file", |it| matches!(it, Type::Struct(_))));
    Ok(Kernel {
        layout: layout(&btf)?,
        cast: ids.map(|(function, file_type)| Cast { function, file_type }),
    })
}

fn layout(btf: &Btf) -> Result<KernelLayout> {
    KernelLayout::resolve(|path| {
        // A kernel may lack IPv6, or have Unix sockets in a module. That costs only addresses.
        let optional = path.starts_with("unix_") || path.contains("_v6_");
        offset(btf, path)
            .or(optional.then_some(0))
            .with_context(|| format!("this kernel is not supported: its BTF has no {path}"))
    })
}

fn offset(btf: &Btf, path: &str) -> Option<u32> {
    let mut names = path.split('.');
    let mut outer = btf.resolve_types_by_name(names.next()?).ok()?.into_iter().find_map(record);
    let mut total = 0;
    for name in names {
        let (offset, inner) = member(btf, &outer?, name)?;
        total += offset;
        outer = inner;
    }
    Some(total)
}

fn record(candidate: Type) -> Option<Struct> {
    match candidate {
        Type::Struct(record) | Type::Union(record) => Some(record),
        _ => None,
    }
}

/// Looks inside anonymous structs and unions too.
fn member(btf: &Btf, outer: &Struct, name: &str) -> Option<(u32, Option<Struct>)> {
    outer.members.iter().find_map(|candidate| {
        let offset = candidate.bit_offset() / 8;
        let inner = btf.chained_type_iter(candidate).find_map(record);
        match btf.resolve_name(candidate).unwrap_or_default().as_str() {
            "" => member(btf, &inner?, name).map(|(within, inner)| (offset + within, inner)),
            found => (found == name).then_some((offset, inner)),
        }
    })
}
