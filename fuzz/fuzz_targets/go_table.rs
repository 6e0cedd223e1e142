#![no_main]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| waitscope_fuzz::go_table(bytes));
