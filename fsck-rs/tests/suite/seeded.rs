//! Quick slices of the damage campaign and of the fuzz targets, and the recovery table.

use rext3_lab::{campaign, fuzz, recovery};

#[test]
fn a_slice_of_the_damage_campaign_passes() {
    let tally = campaign::run(campaign::Case::new, 0..240, true);
    assert!(tally.failures.is_empty(), "{}", tally.failures.join("\n\n"));
    assert!(tally.repaired > 180 && tally.kinds.len() > 30, "{tally:?}");
}

#[test]
fn a_slice_of_the_damage_campaign_passes_with_extents_and_inline_data() {
    let tally = campaign::run(campaign::Case::with_extents, 0..160, true);
    assert!(tally.failures.is_empty(), "{}", tally.failures.join("\n\n"));
    assert!(tally.repaired > 120 && tally.kinds.len() > 30, "{tally:?}");
}

/// In these, blocks are claimed both as data and as indirect blocks.
#[test]
fn the_scans_agree_whichever_claim_comes_first() {
    for seed in [7661, 9243] {
        campaign::Case::new(seed).run(false).unwrap();
    }
}

#[test]
fn the_fuzz_targets_survive_random_inputs() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..150 {
        let input: Vec<u8> = (0..random.usize(..200))
            .map(|_| {
                if random.bool() {
                    random.u8(..)
                } else {
                    random.u8(..3)
                }
            })
            .collect();
        fuzz::check(&input);
        fuzz::ext4(&input);
        fuzz::replay(&input);
    }
}

#[test]
fn ffsck_on_rext3_saves_no_fewer_files_than_e2fsck_on_ext3() {
    for row in recovery::AIMED.measure(1).unwrap().rows {
        let (ours, theirs) = (row.ffsck_on_rext3, row.e2fsck_on_ext3);
        assert!(ours.by_path >= theirs.by_path, "{}", row.damage);
        assert!(
            !row.damage.contains("inode-table") || ours.by_path > theirs.by_path + 20.0,
            "{}",
            row.damage
        );
    }
}
