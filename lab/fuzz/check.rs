//! The libFuzzer target for [`rext3_lab::fuzz::check`]. `cargo xtask fuzz check` runs it.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rext3_lab::fuzz::check(input));
