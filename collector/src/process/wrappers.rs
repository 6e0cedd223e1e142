//! Library code that only passes a wait on. A call site is the first frame beyond it.
//!
//! The lists leave out code that *calls* the user's, such as a thread's start, because the user's
//! code is often inlined into it.

#[rustfmt::skip]
const FUNCTIONS: &[&str] = &[
    // Rust
    "std::sync::", "std::sys::sync::", "std::sys::locks::", "std::sys::pal::", "std::sys::unix::",
    "std::sys::thread::", "std::sys::fs::", "std::sys::fd::", "std::sys::net::", "std::sys::stdio::",
    "std::sys::process::", "std::fs::", "std::io::", "std::net::", "std::os::", "std::process::",
    "std::thread::park", "std::thread::sleep", "std::thread::functions::park",
    "std::thread::functions::sleep", "std::thread::Join", "std::thread::join_handle::",
    "std::thread::lifecycle::JoinInner", "core::fmt::",
    "parking_lot::", "parking_lot_core::", "lock_api::",
    // C++
    "__gthread", "std::mutex::", "std::recursive_mutex::", "std::timed_mutex::",
    "std::recursive_timed_mutex::", "std::__timed_mutex", "std::shared_mutex::",
    "std::shared_timed_mutex::", "std::__shared_mutex", "std::__glibcxx_rwlock", "std::lock_guard",
    "std::unique_lock", "std::scoped_lock", "std::shared_lock", "std::lock<",
    "std::condition_variable", "std::__condvar", "std::this_thread::", "std::__detail::__platform_wait",
];

const GO_PACKAGES: &[&str] = &[
    "runtime.",
    "runtime/",
    "internal/",
    "syscall.",
    "os.",
    "net.",
    "io.",
    "bufio.",
    "fmt.",
    "sync.",
];

const SOURCES: &[&str] = &[
    "/usr/include/",
    "/include/c++/",
    "/rustc/",
    "library/std/",
    "library/core/",
    "library/alloc/",
    "/parking_lot",
    "/lock_api-",
];

/// `name` is demangled.
pub fn is_wrapper(name: &str, go: bool) -> bool {
    // `<&std::fs::File as std::io::Write>::write`
    let name = name.trim_start_matches(['<', '&']).trim_start_matches("mut ");
    if go { GO_PACKAGES } else { FUNCTIONS }.iter().any(|prefix| name.starts_with(prefix))
}

pub fn is_wrapper_module(file_name: &str) -> bool {
    ["libstdc++.so", "libc++.so"].iter().any(|prefix| file_name.starts_with(prefix))
}

/// The C library, its thread library or the loader.
pub fn is_libc_module(file_name: &str) -> bool {
    let prefixes =
        ["libc.so", "libc-2.", "libc.musl", "libpthread", "ld-linux", "ld-2.", "ld-musl"];
    prefixes.iter().any(|prefix| file_name.starts_with(prefix))
}

/// In a static program, the C library's functions are told by their reserved names.
pub fn is_libc_function(raw_name: &[u8]) -> bool {
    let prefixes = ["__", "_IO_", "do_futex_wait", "futex_wait", "new_do_write"];
    let reserved = prefixes.iter().any(|prefix| raw_name.starts_with(prefix.as_bytes()));
    reserved && !raw_name.starts_with(b"__rust") || raw_name == b"syscall"
}

pub fn is_library_source(path: &str) -> bool {
    SOURCES.iter().any(|part| path.contains(part))
}
