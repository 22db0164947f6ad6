//! Tests of `rext3-format`, against naive models and against bytes worked out by hand.

mod bitmap;
mod block_map;
mod geometry;
mod inode;
mod untrusted;

use proptest::test_runner::Config;

fn config(cases: u32) -> Config {
    Config {
        cases: cases.max(Config::default().cases),
        failure_persistence: None,
        ..Config::default()
    }
}
