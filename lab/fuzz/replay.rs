//! The libFuzzer target for [`rext3_lab::fuzz::replay`]. `cargo xtask fuzz replay` runs it.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rext3_lab::fuzz::replay(input));
