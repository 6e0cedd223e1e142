//! Keeps the programs that the tests build, which spares an emulated machine the compilers.

use std::{
    fs,
    hash::{DefaultHasher, Hash as _, Hasher as _},
    path::Path,
    process::Command,
    sync::LazyLock,
};

use super::{Lab, announce, arch, source, succeed};

/// The flags that build a program with lines to run on the glibc of Debian's testing suite, if
/// `cargo xtask glibc` has unpacked it. CI goes on without it, since that suite moves.
pub fn newest_glibc() -> Option<&'static [&'static str]> {
    static FLAGS: LazyLock<Option<[&str; 2]>> = LazyLock::new(|| {
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
        let directory = target.join("debian-testing/glibc/usr").join(arch::LIBRARIES);
        if !directory.exists() {
            announce("SKIPPED the builds for the newest glibc: they need `cargo xtask glibc`");
            return None;
        }
        let flag = format!(
            "-Wl,-rpath={},--dynamic-linker={}",
            directory.display(),
            directory.join(Path::new(arch::LOADER).file_name().unwrap()).display()
        );
        Some(["-g", flag.leak()])
    });
    FLAGS.as_ref().map(|flags| &flags[..])
}

impl Lab {
    /// Runs a compiler that writes `output` from the files in `tests/programs`, unless it has before.
    pub fn build(&self, compiler: &mut Command, output: &str) {
        let mut hash = DefaultHasher::new();
        (compiler.get_program(), compiler.get_args().collect::<Vec<_>>()).hash(&mut hash);
        let mut sources: Vec<_> =
            fs::read_dir(source("")).unwrap().map(|it| it.unwrap().path()).collect();
        sources.sort();
        sources.iter().for_each(|path| fs::read(path).unwrap().hash(&mut hash));

        let kept =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{output}-{:x}", hash.finish()));
        // It may be running.
        let _ = fs::remove_file(self.path(output));
        // Not in this process: a fork in another thread would keep the file open for writing.
        if !self.command("cp").arg(&kept).arg(output).output().unwrap().status.success() {
            succeed(compiler);
            // A guest may be unable to write there.
            let draft = kept.with_added_extension(self.directory.path().file_name().unwrap());
            let _ = fs::copy(self.path(output), &draft).and_then(|_| fs::rename(draft, kept));
        }
    }
}
