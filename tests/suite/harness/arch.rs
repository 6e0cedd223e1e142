//! What the tests know of each architecture.

use std::{fs, os::unix::fs::PermissionsExt as _};

use super::Lab;

pub const IS_ARM64: bool = cfg!(target_arch = "aarch64");

/// Where Debian has the C library, and where programs look for its loader.
pub const LIBRARIES: &str = if IS_ARM64 { "lib/aarch64-linux-gnu" } else { "lib/x86_64-linux-gnu" };
pub const LOADER: &str =
    if IS_ARM64 { "lib/ld-linux-aarch64.so.1" } else { "lib64/ld-linux-x86-64.so.2" };

/// Has the compiler guard calls and returns, which on arm64 signs the return addresses.
pub const BRANCH_PROTECTION: &str =
    if IS_ARM64 { "-mbranch-protection=standard" } else { "-fcf-protection" };

/// Debian's musl-gcc cannot link the atomics that GCC outlines on arm64.
pub const FOR_MUSL: &str = if IS_ARM64 { "-mno-outline-atomics" } else { "-m64" };

/// Functions of `encodings.c` with no safe place for a probe, and what each begins with.
pub const UNSAFE_ENTRIES: [(&str, &str); 3] = if IS_ARM64 {
    [
        ("call_first", "bl"),
        ("exclusive_first", "ldxr"),
        ("changes_argument,object=arg0", "ldr (literal)"),
    ]
} else {
    [("call_first", "call"), ("string_first", "stosb"), ("changes_argument,object=arg0", "shlx")]
};

/// `narrow.c` in A32, for which the 64-bit compiler has no flag.
#[rustfmt::skip]
const NARROW_ARM: [u32; 37] = [
    // The ELF header, and one segment that maps the whole file at 0x10000.
    0x464c_457f, 0x0001_0101, 0, 0, 0x0028_0002, 1, 0x0001_0054, 52, 0, 0x0500_0000, 0x0020_0034, 1, 0,
    1, 0, 0x0001_0000, 0x0001_0000, 148, 148, 5, 0x0001_0000,
    // write(1, "0\n", 2)
    0xe3a0_7004, 0xe3a0_0001, 0xe28f_102c, 0xe3a0_2002, 0xef00_0000,
    // Again if read(0, sp - 64, 64) > 0.
    0xe3a0_7003, 0xe3a0_0000, 0xe24d_1040, 0xe3a0_2040, 0xef00_0000, 0xe350_0000, 0xcaff_fff3,
    // exit(0), and the text.
    0xe3a0_7001, 0xe3a0_0000, 0xef00_0000, 0x0a30,
];

impl Lab {
    /// A 32-bit puppet.
    pub fn narrow_program(&self) -> String {
        if !IS_ARM64 {
            return self
                .compile("narrow", &["-m32", "-static", "-nostdlib", "-fno-stack-protector"]);
        }
        let path = self.path("narrow");
        fs::write(&path, NARROW_ARM.map(u32::to_le_bytes).concat()).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    }
}
