//! Reads the offsets of kernel fields from BTF.

use anyhow::{Context as _, Result};
use collector_common::KernelLayout;

use super::{btf::Btf, requirements::BTF_PATH};

pub struct Kernel {
    pub layout: KernelLayout,
    pub cast: Option<Cast>,
}

/// The ids by which a probe can have an address typed, and so load from it directly.
#[derive(Clone, Copy)]
pub struct Cast {
    pub function: u32,
    pub file_type: u32,
    pub regs_type: u32,
}

pub fn read() -> Result<Kernel> {
    let bytes = std::fs::read(BTF_PATH).context("cannot read the kernel's BTF")?;
    let btf = Btf::parse(&bytes).context("the kernel's BTF is damaged")?;
    Ok(Kernel { layout: layout(&btf)?, cast: cast(&btf) })
}

fn cast(btf: &Btf) -> Option<Cast> {
    Some(Cast {
        function: btf.function("bpf_rdonly_cast")?.0,
        file_type: btf.structure("file")?.0,
        regs_type: btf.structure("pt_regs")?.0,
    })
}

fn layout(btf: &Btf<'_>) -> Result<KernelLayout> {
    KernelLayout::resolve(|paths| {
        paths
            .split('|')
            .find_map(|path| if path.is_empty() { Some(0) } else { offset(btf, path) })
            .with_context(|| format!("this kernel is not supported: its BTF has no {paths}"))
    })
}

fn offset(btf: &Btf<'_>, path: &str) -> Option<u32> {
    let mut names = path.split('.');
    let start = (0, btf.structure(names.next()?)?);
    let step = |(total, outer), name| {
        btf.member(outer, name).map(|(offset, inner)| (total + offset, inner))
    };
    names.try_fold(start, step).map(|(total, _)| total)
}
