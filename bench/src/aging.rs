//! The aging recipe of the ffsck paper, section 3.2, as a list of steps.
//!
//! There is a directory for each 128 MiB. Each is given 25.6 MB of files; random creations and
//! appends then fill the volume; and then each directory in turn has a creation, an append, a
//! truncation or a deletion, as many times as the *age* says.
//!
//! The paper threw away volumes that ended under 90% full. Here an operation that would take the
//! contents out of a narrow band is drawn again. The steps depend on the volume's size alone, so
//! every file system gets the same.

use std::ops::RangeInclusive;

use fastrand::Rng;

use crate::BLOCK;

const GROUP_BLOCKS: u64 = 32_768;
const NEW_FILE_BLOCKS: RangeInclusive<u64> = 1..=512;
const APPENDED_BLOCKS: RangeInclusive<u64> = 1..=256;
/// The files' share of the volume, in thousandths. With metadata it is then about 93% full.
const BAND: RangeInclusive<u64> = 890..=905;

/// A file, for as long as it lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId {
    /// Which of the [`directories`] it is in.
    pub directory: usize,
    /// No other file has it.
    pub number: usize,
}

/// A change to the length of a file, in blocks. `None` is a file that does not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// The file.
    pub file: FileId,
    /// Its length before.
    pub from: Option<u64>,
    /// Its length after.
    pub to: Option<u64>,
}

/// How many directories a volume of `size` bytes has.
pub fn directories(size: u64) -> usize {
    (size / BLOCK).div_ceil(GROUP_BLOCKS) as usize
}

/// What takes an empty volume of `size` bytes, 128 MiB or more, to `age`. The steps to a lower age
/// are the first of these.
pub fn steps(size: u64, age: u32) -> Vec<Step> {
    let count = directories(size);
    let [least, most] = [BAND.start(), BAND.end()].map(|share| size / BLOCK * share / 1000);
    let mut plan = Plan {
        random: Rng::with_seed(1),
        files: vec![Vec::new(); count],
        blocks: 0,
        steps: Vec::new(),
    };
    for directory in 0..count {
        let enough = plan.blocks + GROUP_BLOCKS / 5;
        while plan.blocks < enough {
            plan.attempt(directory, Operation::Create, 0..=u64::MAX);
        }
    }
    while plan.blocks < least.midpoint(most) {
        let (directory, kind) = (plan.random.usize(..count), plan.random.usize(..2));
        plan.attempt(directory, Operation::ALL[kind], 0..=most);
    }
    for directory in (0..age).flat_map(|_| 0..count) {
        loop {
            let operation = Operation::ALL[plan.random.usize(..4)];
            if plan.attempt(directory, operation, least..=most) {
                break;
            }
        }
    }
    plan.steps
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Create,
    Append,
    Truncate,
    Delete,
}

impl Operation {
    const ALL: [Self; 4] = [Self::Create, Self::Append, Self::Truncate, Self::Delete];
}

struct Plan {
    random: Rng,
    /// Each directory's files, with their lengths.
    files: Vec<Vec<(FileId, u64)>>,
    blocks: u64,
    steps: Vec<Step>,
}

impl Plan {
    /// Adds a step, unless it would leave the total of blocks outside `allowed`.
    fn attempt(
        &mut self,
        directory: usize,
        operation: Operation,
        allowed: RangeInclusive<u64>,
    ) -> bool {
        let (files, random) = (&mut self.files[directory], &mut self.random);
        let is_new = operation == Operation::Create || files.is_empty();
        let index = (!is_new).then(|| random.usize(..files.len()));
        let (file, from) = index.map(|index| files[index]).unzip();
        let to = match (from, operation) {
            (None, _) => Some(random.u64(NEW_FILE_BLOCKS)),
            (Some(len), Operation::Append) => Some(len + random.u64(APPENDED_BLOCKS)),
            (Some(len), Operation::Truncate) => Some(random.u64(..len.max(1))),
            _ => None,
        };
        let blocks = self.blocks + to.unwrap_or(0) - from.unwrap_or(0);
        if !allowed.contains(&blocks) {
            return false;
        }
        let number = self.steps.len();
        let file = file.unwrap_or(FileId { directory, number });
        if let Some(index) = index {
            files.swap_remove(index);
        }
        files.extend(to.map(|len| (file, len)));
        self.blocks = blocks;
        self.steps.push(Step { file, from, to });
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    const SIZE: u64 = 1 << 30;

    #[test]
    fn an_older_volume_goes_on_from_a_younger_one() {
        let (young, old) = (steps(SIZE, 10), steps(SIZE, 250));
        assert!(old.starts_with(&young));
        assert_eq!(old.len() - young.len(), 240 * 8);
    }

    #[test]
    fn each_step_finds_its_file_as_it_was_left_and_the_volume_stays_full() {
        let (filled, mut files) = (steps(SIZE, 0).len(), HashMap::new());
        for (index, step) in steps(SIZE, 250).into_iter().enumerate() {
            assert_eq!(files.remove(&step.file), step.from);
            files.extend(step.to.map(|len| (step.file, len)));
            let share = files.values().sum::<u64>() as f64 / (SIZE / BLOCK) as f64;
            assert!(index < filled || (0.8899..=0.905).contains(&share));
        }
    }
}
