//! Asks e2fsck about damaged and repaired copies of one base, and remembers its answers.
//!
//! An answer is filed under a hash of the image that it is about, so it stays right whatever
//! happens to ffsck. The file of answers is named for the base's bytes and for e2fsck's version.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::SystemTime;

use anyhow::{Context, Result};
use rext3_device::BlockIo;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::base::Base;
use super::judge::Losses;
use crate::disk::{Disk, SECTOR};
use crate::image::Image;
use crate::listing::{Listing, number};
use crate::programs::{command, locate};

/// Raise it when the meaning of an answer changes, as it does with what a [`Listing`] counts.
const ANSWERS_VERSION: u32 = 1;
/// A run takes milliseconds, but some damage keeps e2fsck busy for hours. The limit is on processor
/// time, so that a busy machine gets the same answers.
const SECONDS: u64 = 2;
const MEMORY: u64 = 1 << 30;

/// What `e2fsck -fn` holds against an image: the start of each complaint.
pub type Objection = Vec<String>;

/// What `e2fsck -fy` made of an image.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Repair {
    /// Whether it got to the end, and neither refused the volume nor ran out of time.
    pub has_finished: bool,
    /// Whether it left the volume with the features that it had before the damage.
    pub has_old_features: bool,
    pub losses: Losses,
}

#[derive(Serialize, Deserialize)]
enum Answer {
    Check(u64, Objection),
    Repair(u64, Repair),
}

pub struct E2fsck<'a> {
    base: &'a Base,
    program: PathBuf,
    /// Between runs it holds the base.
    image: Image,
    checks: HashMap<u64, Objection>,
    repairs: HashMap<u64, Repair>,
    answers: File,
    /// How often it has had to be run.
    pub runs: u64,
}

impl<'a> E2fsck<'a> {
    pub fn new(base: &'a Base, cache: &Path) -> Result<Self> {
        let program = locate("e2fsck").context("e2fsck is not installed")?;
        let version = command(&program).arg("-V").output();
        let mut digest = Sha256::new_with_prefix(version.context("cannot run e2fsck")?.stderr);
        digest.update(ANSWERS_VERSION.to_le_bytes());
        digest.update(base.snapshot.disk.size().to_le_bytes());
        for (offset, page) in &base.snapshot.pages {
            digest.update(offset.to_le_bytes());
            digest.update(page);
        }
        let digest = number(&digest.finalize(), 0, 8);
        let path = cache.join(format!("{}.{digest:016x}.jsonl", base.recipe.name()));
        let mut e2fsck = Self {
            base,
            program,
            image: base.snapshot.to_image()?,
            checks: HashMap::new(),
            repairs: HashMap::new(),
            answers: File::options().create(true).append(true).open(&path)?,
            runs: 0,
        };
        // A line that an interrupted run left unfinished is only an answer the less.
        let answers = fs::read_to_string(path)?;
        let answers = answers.lines().flat_map(serde_json::from_str);
        answers.for_each(|answer| e2fsck.learn(answer));
        Ok(e2fsck)
    }

    /// What `e2fsck -fn` says of `disk`, which is a changed copy of the base.
    pub fn check(&mut self, disk: &Disk) -> Result<Objection> {
        let key = key(disk);
        if !self.checks.contains_key(&key) {
            let (status, output, _) = self.run("-fn", disk)?;
            self.keep(Answer::Check(key, objection(status, &output)))?;
        }
        Ok(self.checks[&key].clone())
    }

    /// What `e2fsck -fy` makes of it.
    pub fn repair(&mut self, disk: &Disk) -> Result<Repair> {
        let key = key(disk);
        if !self.repairs.contains_key(&key) {
            let (status, _, repaired) = self.run("-fy", disk)?;
            let repair = Repair {
                has_finished: status.is_some_and(|status| status < 8),
                has_old_features: features(&repaired) == features(&self.base.snapshot.disk),
                losses: Losses::between(&self.base.files, &Listing::of(&repaired)),
            };
            self.keep(Answer::Repair(key, repair))?;
        }
        Ok(self.repairs[&key])
    }

    fn learn(&mut self, answer: Answer) {
        match answer {
            Answer::Check(key, objection) => _ = self.checks.insert(key, objection),
            Answer::Repair(key, repair) => _ = self.repairs.insert(key, repair),
        }
    }

    fn keep(&mut self, answer: Answer) -> Result<()> {
        let line = serde_json::to_string(&answer)? + "\n";
        self.answers.write_all(line.as_bytes())?;
        self.learn(answer);
        Ok(())
    }

    /// Its exit status unless it was killed, what it printed, and the disk as it left it.
    fn run(&mut self, mode: &str, disk: &Disk) -> Result<(Option<i32>, String, Disk)> {
        self.runs += 1;
        self.image.apply(disk)?;
        // A damaged superblock can name an external journal. Given none, e2fsck would search the
        // machine's own disks for it.
        let child = command(&self.program)
            .args([mode, "-j", "/dev/null", "-E", "no_optimize_extents"])
            .arg(self.image.path())
            .envs([("E2FSCK_CONFIG", "/dev/null"), ("BLKID_FILE", "/dev/null")])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        for (resource, limit) in [(Resource::Cpu, SECONDS), (Resource::As, MEMORY)] {
            let (current, maximum) = (Some(limit), Some(limit));
            let pid = Some(Pid::from_child(&child));
            prlimit(pid, resource, Rlimit { current, maximum })?;
        }
        let output = child.wait_with_output()?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        let text = text.replace(&*self.image.path().to_string_lossy(), "IMAGE");
        let left = self.image.restore(&self.base.snapshot)?;
        Ok((output.status.code(), text, left))
    }
}

/// The three sets of feature flags in the primary superblock.
fn features(disk: &Disk) -> Vec<u8> {
    disk.peek(1024 + 0x5c, 12)
}

/// A hash of how `disk` differs from its base. The present time counts as one value wherever it is
/// written, or no answer about a repaired volume would serve twice.
fn key(disk: &Disk) -> u64 {
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |it| it.as_secs());
    let top_byte = (now >> 24) as u8;
    let mut digest = Sha256::new();
    for (offset, mut sector) in disk.differences() {
        for at in 0..=SECTOR - 4 {
            if sector[at + 3] == top_byte && now.abs_diff(number(&sector, at, 4)) < 60 {
                sector[at..][..4].copy_from_slice(b"now\xff");
            }
        }
        digest.update(offset.to_le_bytes());
        digest.update(sector);
    }
    number(&digest.finalize(), 0, 8)
}

/// e2fsck exits with 0 in spite of some faults that it offers to fix, so its questions count too.
fn objection(status: Option<i32>, output: &str) -> Objection {
    let is_routine = |line: &&str| line.starts_with("Pass ") || line.starts_with("e2fsck 1.");
    let lines: Vec<_> = output.lines().filter(|line| !is_routine(line)).collect();
    let text = lines.join(" ");
    let mut complaints: Vec<_> = text.split("? no").collect();
    let last = complaints.pop().unwrap_or_default();
    if status != Some(0) && complaints.is_empty() {
        complaints.push(status.map_or("it was killed, or ran out of time", |_| last));
    }
    let start = |complaint: &str| {
        let words: Vec<_> = complaint.split_whitespace().take(24).collect();
        words.join(" ")
    };
    complaints.into_iter().take(8).map(start).collect()
}
