//! What a power cut can leave of a run's writes.

use crate::disk::{Disk, Request, SECTOR};

pub type Write = (u64, Vec<u8>);

/// The writes of an uninterrupted run, in the batches between its flushes.
pub fn batches(disk: &Disk) -> Vec<Vec<Write>> {
    let mut batches = vec![Vec::new()];
    for request in &disk.state().requests {
        match request {
            Request::Write(offset, bytes) => {
                batches.last_mut().unwrap().push((*offset, bytes.clone()))
            }
            Request::Flush => batches.push(Vec::new()),
            Request::Read(_) => {}
        }
    }
    assert_eq!(
        batches.pop(),
        Some(Vec::new()),
        "the last writes were never flushed"
    );
    batches
}

/// What a disk may hold if the power fails with these writes in its cache.
fn crash_states(flushed: &Disk, cached: &[Write], random: &mut fastrand::Rng) -> [Disk; 4] {
    let with = |writes: &[Write]| {
        let disk = flushed.clone();
        writes
            .iter()
            .for_each(|(offset, bytes)| disk.poke(*offset, bytes));
        disk
    };
    let mut some: Vec<Write> = cached.iter().filter(|_| random.bool()).cloned().collect();
    random.shuffle(&mut some);
    let sectors = cached.iter().flat_map(|(offset, bytes)| {
        (*offset..)
            .step_by(SECTOR)
            .zip(bytes.chunks(SECTOR).map(<[u8]>::to_vec))
    });
    let (torn, other_half): (Vec<Write>, Vec<Write>) = sectors.partition(|_| random.bool());
    [with(cached), with(&some), with(&torn), with(&other_half)]
}

/// Cuts the run that turned `before` into `after` off at each write, and shows `judge` what may be
/// left, with the place of the cut. Returns how many states that made.
pub fn at_every_write(before: &Disk, after: &Disk, mut judge: impl FnMut(Disk, &str)) -> usize {
    let (flushed, mut random, mut states) = (before.clone(), fastrand::Rng::with_seed(1), 0);
    for (step, batch) in batches(after).iter().enumerate() {
        for issued in 1..=batch.len() {
            for disk in crash_states(&flushed, &batch[..issued], &mut random) {
                judge(disk, &format!("step {step}, write {issued}"));
                states += 1;
            }
        }
        batch
            .iter()
            .for_each(|(offset, bytes)| flushed.poke(*offset, bytes));
    }
    states
}
