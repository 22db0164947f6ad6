//! The verdicts of the guest tests, printed as they come and summed up at the end.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;

#[derive(Default)]
pub(crate) struct Report(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    passed: usize,
    failed: Vec<String>,
}

impl Report {
    /// A test that passes may have a line to add.
    pub(crate) fn record(&self, name: &str, time: Duration, result: Result<String>) {
        let mut tally = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let verdict = if result.is_ok() { "ok" } else { "FAILED" };
        println!("test {name} ... {verdict} ({:.1} s)", time.as_secs_f64());
        match result {
            Ok(_) => tally.passed += 1,
            Err(_) => tally.failed.push(name.to_owned()),
        }
        for line in result.unwrap_or_else(|error| format!("{error:#}")).lines() {
            println!("    {line}");
        }
    }

    /// Prints the totals, and returns whether every test passed.
    pub(crate) fn conclude(self) -> bool {
        let Tally { passed, failed } = self.0.into_inner().unwrap_or_else(PoisonError::into_inner);
        println!();
        for name in &failed {
            println!("failed: {name}");
        }
        println!("guest: {passed} passed, {} failed", failed.len());
        failed.is_empty()
    }
}
