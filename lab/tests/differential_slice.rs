//! A seeded slice of the differential campaign, with some cases on every base.

use rext3_lab::differential::selection::{Coverage, Pattern};
use rext3_lab::differential::{Campaign, judge};

#[test]
fn a_slice_of_the_differential_campaign_passes() {
    let campaign = Campaign {
        pattern: Pattern::default(),
        coverage: Coverage::Sample { cases: 80, seed: 0 },
        cache: format!("{}/differential", env!("CARGO_TARGET_TMPDIR")).into(),
        checker: judge::ffsck,
        listener: |_, _, _| (),
    };
    let tally = campaign.run().unwrap();
    assert_eq!(
        tally.failed, 0,
        "{tally}\n\nRun one again with `cargo xtask differential CASE -vv`."
    );
    assert!(tally.cases > 2700 && tally.repaired > 1500, "{tally}");
}
