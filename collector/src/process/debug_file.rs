//! Finds the separate file that holds a stripped module's symbols and lines.

use std::{
    io::Read as _,
    path::{Path, PathBuf},
};

use super::{Location, elf::Elf};

const DIRECTORY: &str = "/usr/lib/debug";
const MOST_SUMMED: u64 = 4 << 30;

/// Where a module was found: its directory, and the roots under which to look for others.
#[derive(Clone, Debug, Default)]
pub struct Surroundings {
    pub directory: PathBuf,
    pub roots: Vec<PathBuf>,
}

impl Surroundings {
    fn first(&self, own: &Elf, paths: &[PathBuf], fits: impl Fn(&Elf) -> bool) -> Option<Elf> {
        let mut places = paths.iter().flat_map(|path| Location::under_each(&self.roots, path));
        places.find_map(|place| Elf::parse(place.open(None)?, &own.allowance).filter(&fits))
    }

    /// By build id, then by debuglink. A file of another build would give wrong lines, and is refused.
    pub fn debug_file(&self, module: &Elf) -> Option<Elf> {
        let (id, link) =
            (build_id(module), module.read_section(".gnu_debuglink").unwrap_or_default());
        let mut paths: Vec<_> = id.as_deref().and_then(by_build_id).into_iter().collect();
        if let Some((name, _)) =
            split_name(&link).filter(|(name, _)| name.components().count() == 1)
        {
            let mirrored = Path::new(DIRECTORY)
                .join(self.directory.strip_prefix("/").unwrap_or(&self.directory));
            paths.extend(
                [&self.directory, &self.directory.join(".debug"), &mirrored]
                    .map(|it| it.join(name)),
            );
        }
        let checksum = link.last_chunk().map(|bytes| u32::from_le_bytes(*bytes));
        self.first(module, &paths, |found| {
            let has_more = found.section(".debug_info").or(found.section(".symtab")).is_some();
            has_more
                && if id.is_some() {
                    build_id(found) == id
                } else {
                    checksum.is_some() && crc(found) == checksum
                }
        })
    }

    /// The file in which `dwz` keeps what several debug files share.
    pub fn shared_file(&self, debug: &Elf) -> Option<Elf> {
        let link = debug.read_section(".gnu_debugaltlink")?;
        let (name, id) = split_name(&link)?;
        let paths: Vec<_> =
            [self.directory.join(name)].into_iter().chain(by_build_id(id)).collect();
        self.first(debug, &paths, |found| build_id(found).as_deref() == Some(id))
    }
}

fn split_name(link: &[u8]) -> Option<(&Path, &[u8])> {
    let end = link.iter().position(|&byte| byte == 0)?;
    Some((Path::new(str::from_utf8(&link[..end]).ok()?), &link[end + 1..]))
}

fn build_id(elf: &Elf) -> Option<Vec<u8>> {
    // Three words, and the name "GNU".
    const HEADER: usize = 16;
    Some(elf.read_section(".note.gnu.build-id")?.get(HEADER..)?.to_vec())
}

fn by_build_id(id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = id.split_first()?;
    let rest: String = rest.iter().take(64).map(|byte| format!("{byte:02x}")).collect();
    Some(format!("{DIRECTORY}/.build-id/{first:02x}/{rest}.debug").into())
}

fn crc(elf: &Elf) -> Option<u32> {
    let (mut file, mut buffer) = (&elf.file, vec![0; 1 << 16]);
    std::io::Seek::rewind(&mut file).ok()?;
    let (mut file, mut hash) = (file.take(MOST_SUMMED), crc32fast::Hasher::new());
    loop {
        match file.read(&mut buffer).ok()? {
            0 => return Some(hash.finalize()),
            len => hash.update(&buffer[..len]),
        }
    }
}
