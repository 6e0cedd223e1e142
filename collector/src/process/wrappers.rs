//! Library code that only passes a wait on. A call site is the first frame beyond it.
//!
//! This file tells such code by its names, and [`Interposers`] by what it exports and calls.
//! Names of functions are demangled, unless they are called raw.

pub mod go;
mod interposers;
mod parking;
mod references;

pub use self::{
    interposers::{Interposers, Interposing},
    parking::Parking,
};

/// These leave out code that *calls* the user's, because the user's is often inlined into it.
#[rustfmt::skip]
const WRAPPERS: &[&str] = &[
    // Rust
    "std::sync::", "std::sys::sync::", "std::sys::locks::", "std::sys::pal::", "std::sys::unix::",
    "std::sys::thread::", "std::sys::fs::", "std::sys::fd::", "std::sys::net::", "std::sys::stdio::",
    "std::sys::process::", "std::fs::", "std::io::", "std::net::", "std::os::", "std::process::",
    "std::thread::park", "std::thread::sleep", "std::thread::functions::park",
    "std::thread::functions::sleep", "std::thread::Thread::", "std::thread::thread::Thread::",
    "std::thread::Join", "std::thread::join_handle::", "std::thread::lifecycle::JoinInner",
    "std::rt::cleanup", "core::fmt::",
    "parking_lot::", "parking_lot_core::", "lock_api::", "crossbeam_channel::",
    "crossbeam_utils::sync::",
    // C++
    "absl::", "AbslInternal",
    "__gthread", "std::mutex::", "std::recursive_mutex::", "std::timed_mutex::",
    "std::recursive_timed_mutex::", "std::__timed_mutex", "std::shared_mutex::",
    "std::shared_timed_mutex::", "std::__shared_mutex", "std::__glibcxx_rwlock", "std::lock_guard",
    "std::unique_lock", "std::scoped_lock", "std::shared_lock", "std::lock<",
    "std::condition_variable", "std::__condvar", "std::this_thread::", "std::__detail::__platform_wait",
    "std::thread::join", "std::future<", "std::shared_future<", "std::__basic_future<",
    "std::__atomic_futex", "std::__basic_file<", "std::basic_filebuf<", "std::basic_ostream<",
    "std::basic_istream<", "std::ostream::", "std::istream::", "std::ios_base::",
    "__gnu_cxx::stdio_sync_filebuf<",
    // The ways to an allocator
    "operator new", "operator delete", "std::allocator", "std::__new_allocator<",
    "__gnu_cxx::new_allocator<", "std::__cxx11::basic_string<",
    "__rustc::", "__rust_alloc", "__rust_dealloc", "__rust_realloc", "__rdl_", "__rg_",
    "std::sys::alloc::", "std::alloc::", "alloc::alloc::", "alloc::raw_vec::",
    // Parts of allocators and sanitizers that are reached through tables of functions
    "tcmalloc::", "__sanitizer::", "__asan::", "__tsan::", "__lsan::", "__msan::",
    // libuv's internals
    "uv__",
];

/// The namespaces of the standard libraries.
const STANDARD: &[&str] = &["std::", "__gnu_cxx::", "core::", "alloc::", "hashbrown::"];

/// The code that these inline is a constructor at most. Where no lines can tell, they are wrappers.
#[rustfmt::skip]
const CONTAINERS: &[&str] = &[
    "std::vector<", "std::_Vector_base<", "std::deque<", "std::_Deque_base<", "std::map<",
    "std::_Rb_tree<", "std::unordered_map<", "std::_Hashtable<", "std::__detail::_Map_base<",
    "alloc::vec::Vec<", "alloc::string::", "alloc::collections::", "alloc::fmt::",
    "std::collections::", "hashbrown::",
];

/// Functions of the standard libraries that exist to run the user's code, and mostly hold it.
const TRAMPOLINES: &[&str] = &[
    "__rust_begin_short_backtrace",
    "{{vtable.shim}}",
    "{shim:vtable",
    "std::thread::_State_impl<",
    "std::_Function_handler<",
    "::__thread_proxy<",
    "::__function::__func<",
];

/// Only crt code calls these, or the runtime's own. So that is known even where it has no symbol.
const STARTUP: &[&str] = &["__libc_start_main", "__cxa_finalize", "std::rt::lang_start_internal"];

const SOURCES: &[&str] = &[
    "/usr/include/",
    "/include/c++/",
    "/rustc/",
    "/rust/deps/",
    "library/std/",
    "library/core/",
    "library/alloc/",
    "/parking_lot",
    "/lock_api-",
    "/crossbeam-channel",
    "/crossbeam-utils",
    "cgo-gcc-prolog",
];

/// Stripped, as they mostly are, these have functions that nothing else tells from a caller's.
const MODULES: &[&str] = &[
    "libabsl_",
    "libstdc++.so",
    "libc++.so",
    "libc++abi.so",
    "libuv.so",
    "libjemalloc.so",
    "libmimalloc",
    "libtcmalloc",
    "libasan.so",
    "liblsan.so",
    "libtsan.so",
    "libclang_rt.",
];

fn begins_with(name: &str, prefixes: &[&str]) -> bool {
    // `<&std::fs::File as std::io::Write>::write`
    let name = name.trim_start_matches(['<', '&']).trim_start_matches("mut ");
    prefixes.iter().any(|prefix| name.starts_with(prefix))
}

pub fn is_wrapper(name: &str) -> bool {
    begins_with(name, WRAPPERS) || name.contains("::GlobalAlloc>::")
}

/// Any other function of the C++ or Rust standard library.
pub fn is_generic(name: &str) -> bool {
    is_standard(name) && !TRAMPOLINES.iter().any(|part| name.contains(part))
}

pub fn is_container(name: &str) -> bool {
    begins_with(name, CONTAINERS)
}

pub fn is_startup(name: &str) -> bool {
    STARTUP.contains(&name) || go::is_outermost(name)
}

/// Whether an inlined call is passed over, wherever its source lies.
pub fn is_passed_over(name: &str, is_go: bool) -> bool {
    is_wrapper(name) || is_go && (go::is_runtime(name) || go::is_standard(name))
}

/// Whether a function is the standard library's of C++ or Rust.
pub fn is_standard(name: &str) -> bool {
    // `<u64 as core::iter::Sum>::sum` is its trait's, since a built-in type has no path.
    let implemented = name.strip_prefix('<').and_then(|rest| rest.split_once(" as "));
    let of_trait = implemented.filter(|(own, _)| !own.contains("::")).map(|(_, rest)| rest);
    begins_with(of_trait.unwrap_or(name), STANDARD)
}

pub fn is_wrapper_module(file_name: &str) -> bool {
    MODULES.iter().any(|prefix| file_name.starts_with(prefix))
}

/// The C library, its thread library or the loader.
pub fn is_libc_module(file_name: &str) -> bool {
    let prefixes =
        ["libc.so", "libc-2.", "libc.musl", "libpthread", "ld-linux", "ld-2.", "ld-musl"];
    prefixes.iter().any(|prefix| file_name.starts_with(prefix))
}

/// In a static program, the C library's functions are told by their reserved names.
pub fn is_libc_function(raw_name: &[u8]) -> bool {
    let prefixes = ["__", "_IO_", "_dl_", "do_futex_wait", "futex_wait", "new_do_write"];
    let reserved = prefixes.iter().any(|prefix| raw_name.starts_with(prefix.as_bytes()));
    reserved && !raw_name.starts_with(b"__rust")
        || matches!(raw_name, b"syscall" | b"exit" | b"call_fini" | b"start_thread")
}

pub fn is_library_source(path: &str) -> bool {
    SOURCES.iter().any(|part| path.contains(part))
}
