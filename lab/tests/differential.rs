//! The differential campaign must catch a checker that breaks each of ffsck's promises.

use ffsck::{BlockIo, Error, Mode, Report, Verdict};
use rext3_lab::differential::Campaign;
use rext3_lab::differential::base::{Base, Recipe};
use rext3_lab::differential::judge::{self, Checker, Fault, Trial};
use rext3_lab::differential::selection::Coverage;
use rext3_lab::disk::Disk;
use rext3_lab::listing::{Item, Volume, number};
use rext3_lab::programs::run_on;

/// Damage that every checker should repair, with no loss.
const WRONG_LINKS: &str = "ext3-1k-one-clean/inode-small/i_links_count/bit1";

fn campaign(pattern: &str, coverage: Coverage, checker: Checker) -> Campaign {
    Campaign {
        pattern: pattern.parse().unwrap(),
        coverage,
        cache: format!("{}/differential", env!("CARGO_TARGET_TMPDIR")).into(),
        checker,
        listener: |_, _: Option<&Trial>, _| (),
    }
}

#[track_caller]
fn assert_caught(case: &str, fault: Fault, checker: Checker) {
    let tally = campaign(case, Coverage::Exhaustive, checker).run().unwrap();
    assert_eq!(tally.faults(), [fault].into(), "{tally}");
}

fn inode_offset(disk: &Disk, path: &str) -> u64 {
    let volume = Volume::open(disk).unwrap();
    volume.inode_offset(volume.look_up(path).unwrap()).unwrap()
}

/// Where the data of `/first` is, on a volume with blocks of `block_size`.
fn first_data(disk: &Disk, block_size: u64) -> u64 {
    number(&disk.peek(inode_offset(disk, "/first") + 0x28, 4), 0, 4) * block_size
}

/// ffsck, and then `harm` if the mode is `when`.
fn and_then(disk: &Disk, mode: Mode, when: Mode, harm: fn(&Disk)) -> Result<Report, Error> {
    let report = judge::ffsck(disk, mode);
    if mode == when {
        harm(disk);
    }
    report
}

fn claims(verdict: Verdict) -> Result<Report, Error> {
    let mut report = Report::default();
    report.verdict = verdict;
    Ok(report)
}

#[test]
fn ffsck_passes_the_case_that_the_faulty_checkers_fail() {
    let campaign = campaign(WRONG_LINKS, Coverage::Exhaustive, judge::ffsck);
    let tally = campaign.run().unwrap();
    assert_eq!((tally.cases, tally.repaired, tally.failed), (1, 1, 0));
}

#[test]
fn a_checker_that_repairs_nothing_is_caught_whatever_it_claims() {
    assert_caught(WRONG_LINKS, Fault::Panics, |_, _| panic!("on purpose"));
    assert_caught(WRONG_LINKS, Fault::Refuses, |_, _| Err(Error::Blank));
    assert_caught(WRONG_LINKS, Fault::MissesDamage, |_, _| {
        claims(Verdict::Clean)
    });
    assert_caught(WRONG_LINKS, Fault::LeavesDamage, |_, _| {
        claims(Verdict::Repaired)
    });
    assert_caught(WRONG_LINKS, Fault::E2fsckObjects, |_, mode| match mode {
        Mode::DryRun => claims(Verdict::Clean),
        _ => claims(Verdict::Repaired),
    });
}

#[test]
fn a_checker_that_harms_a_file_is_caught() {
    fn scribble(disk: &Disk) {
        disk.write_at(first_data(disk, 1024), b"oops").unwrap();
    }
    assert_caught(WRONG_LINKS, Fault::SavesLessContents, |disk, mode| {
        and_then(disk, mode, Mode::Yes, scribble)
    });
    assert_caught(WRONG_LINKS, Fault::PreenChangesFile, |disk, mode| {
        and_then(disk, mode, Mode::Preen, scribble)
    });
    let on_rext3 = "rext3-4k-one-clean/inode-small/i_links_count/bit1";
    assert_caught(on_rext3, Fault::LosesFiles, |disk, mode| {
        and_then(disk, mode, Mode::Yes, |disk| {
            disk.write_at(first_data(disk, 4096), b"oops").unwrap();
        })
    });
}

#[test]
fn a_checker_that_drops_the_known_bad_blocks_is_caught() {
    assert_caught(WRONG_LINKS, Fault::SavesFewerPaths, |disk, mode| {
        and_then(disk, mode, Mode::Yes, |disk| {
            let inode = Volume::open(disk).unwrap().inode_offset(1).unwrap();
            disk.write_at(inode, &[0; 128]).unwrap();
        })
    });
}

#[test]
fn a_preen_that_clears_an_inode_which_could_be_saved_is_caught() {
    let unlinked = "ext3-1k-one-clean/inode-small/i_links_count/zero";
    assert_caught(unlinked, Fault::PreenSpoilsRepair, |disk, mode| {
        if mode == Mode::Preen {
            let inode = inode_offset(disk, "/docs/small");
            disk.write_at(inode, &[0; 256]).unwrap();
            return claims(Verdict::Repaired);
        }
        judge::ffsck(disk, mode)
    });
}

#[test]
fn a_checker_that_adopts_the_dead_volume_is_caught() {
    let case = "ext3-1k-one-over-larger-ext3/inode-small/i_links_count/bit1";
    assert_caught(case, Fault::RevivesDeadFiles, |disk, mode| {
        if mode == Mode::Yes {
            let (_, adopted) = run_on("e2fsck", &["-fy", "-b", "8193", "-B", "1024"], disk);
            disk.write_at(0, &adopted.bytes()).unwrap();
        }
        claims(Verdict::Repaired)
    });
}

/// If they differed, e2fsck's answers could not be used again.
#[test]
fn every_ext3_base_is_the_same_each_time_and_holds_one_of_everything() {
    let cache = tempfile::tempdir().unwrap();
    let mut recipes = Recipe::families().concat();
    recipes.retain(|recipe| recipe.name().starts_with("ext3"));
    for recipe in recipes {
        let [base, again] = [(); 2].map(|()| Base::build(recipe, cache.path()).unwrap());
        let name = recipe.name();
        assert!(base.snapshot.pages == again.snapshot.pages, "{name}");
        let count = |is: fn(&Item) -> bool| base.files.0.keys().filter(|it| is(it)).count();
        let files = if name.contains("-1k-") { 14 } else { 26 };
        assert_eq!(count(|it| matches!(it, Item::File(_))), files, "{name}");
        assert_eq!(count(|it| matches!(it, Item::Xattrs(_))), 2, "{name}");
        assert_eq!(count(|it| matches!(it, Item::BadBlock(_))), 2, "{name}");
    }
}
