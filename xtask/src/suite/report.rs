//! The verdicts of the guest tests, printed as they come and summed up at the end.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;

/// The error of a test that cannot run here, with the reason.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Skipped(pub(crate) String);

#[derive(Default)]
pub(crate) struct Report(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    passed: usize,
    skipped: usize,
    failed: Vec<String>,
}

impl Report {
    /// A test that passes may have a line to add.
    pub(crate) fn record(&self, name: &str, time: Duration, result: Result<String>) {
        let mut tally = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(reason) = result
            .as_ref()
            .err()
            .and_then(|error| error.downcast_ref::<Skipped>())
        {
            println!("test {name} ... skipped: {reason}");
            tally.skipped += 1;
            return;
        }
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

    /// Prints the totals, and returns whether no test failed.
    pub(crate) fn conclude(self) -> bool {
        let Tally {
            passed,
            skipped,
            failed,
        } = self.0.into_inner().unwrap_or_else(PoisonError::into_inner);
        println!();
        for name in &failed {
            println!("failed: {name}");
        }
        println!(
            "guest: {passed} passed, {} failed, {skipped} skipped",
            failed.len()
        );
        failed.is_empty()
    }
}
