//! `cargo xtask soak`: the guest tests of which CI runs a slice, at full length.

use anyhow::{Result, ensure};

use super::{Options as TestOptions, plan, run_in_guests};
use crate::build::kernel::Choice;
use crate::checkout::Checkout;

/// Each filter with its scale, the longest first.
const CAMPAIGNS: [(&str, u64); 8] = [
    ("rext3::fsx", 250),
    ("rext3-extent::fsx", 250),
    ("crowded", 100),
    ("every_state", 10),
    ("stress_ng", 6),
    ("damaged_volumes", 25),
    ("::fio", 8),
    ("ext3-1k::fsx", 25),
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Run only the campaigns whose names contain one of these: fsx, crowded, every_state,
    /// stress_ng, damaged_volumes, fio
    filters: Vec<String>,
    /// Choose other random operations
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub(crate) fn run(checkout: &Checkout, options: &Options) -> Result<()> {
    let is_wanted = |name: &str| {
        options.filters.is_empty() || options.filters.iter().any(|filter| name.contains(filter))
    };
    let campaigns: Vec<_> = CAMPAIGNS
        .into_iter()
        .filter(|(name, _)| is_wanted(name))
        .map(|(name, scale)| TestOptions {
            filters: vec![name.into()],
            guest: true,
            list: false,
            seed: options.seed,
            scale,
            whole_tree: false,
            kernel: Choice::default(),
        })
        .collect();
    ensure!(
        !campaigns.is_empty(),
        "no campaign has such a name; try --help"
    );

    let mut tasks = Vec::new();
    for campaign in &campaigns {
        let planned = plan(checkout, campaign)?;
        ensure!(
            !planned.is_empty(),
            "no test matches {:?}",
            campaign.filters
        );
        tasks.extend(planned.into_iter().map(|task| (task, campaign)));
    }
    ensure!(
        run_in_guests(checkout, Choice::default(), tasks)?,
        "tests failed in the guest (seed {})",
        options.seed
    );
    Ok(())
}
