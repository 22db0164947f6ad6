//! The libFuzzer target for [`ffsck_lab::fuzz::replay`]. `cargo xtask fuzz replay` runs it.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ffsck_lab::fuzz::replay(input));
