//! The libFuzzer target for [`rext3_lab::fuzz::ext4`]. `cargo xtask fuzz ext4` runs it.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rext3_lab::fuzz::ext4(input));
