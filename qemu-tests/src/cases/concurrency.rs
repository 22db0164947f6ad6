//! Several threads at once. Lockdep and the final check judge these as much as the assertions do.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use rustix::io::Errno;
use vm_memory::{Bytes, VolatileMemory};

use super::model::{ModelledFile, exercise_namespace, model_folder};
use crate::support::files::{assert_pattern, errno, list, map, open, write_pattern};
use crate::support::tree::Tree;
use crate::support::volume::Volume;
use crate::support::{KIB, guest, pattern};

cases![
    separate_workloads_do_not_disturb_each_other,
    one_thread_wins_each_race_for_a_name,
    racing_renames_lose_nothing,
    threads_filling_one_file_lose_no_write,
    appends_are_atomic,
    truncation_racing_with_io_shows_no_foreign_bytes,
];

const THREADS: usize = 4;

/// Runs `work` on each of [`THREADS`] seeded threads, while another syncs and drops the caches.
fn in_parallel<T: Send>(volume: &Volume, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let done = AtomicBool::new(false);
    let results: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                volume.sync();
                guest::drop_caches();
                thread::sleep(Duration::from_millis(500));
            }
        });
        let start = |index| {
            let (seed, work) = (fastrand::u64(..), &work);
            scope.spawn(move || {
                fastrand::seed(seed);
                work(index)
            })
        };
        let workers: Vec<_> = (0..THREADS).map(start).collect();
        let results = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, Ordering::Relaxed);
        results
    });
    results
        .into_iter()
        .map(|result| result.expect("a thread failed"))
        .collect()
}

fn separate_workloads_do_not_disturb_each_other(volume: &mut Volume) {
    let results = in_parallel(volume, |thread| {
        let (root, model) = (
            volume.path(format!("tree{thread}")),
            model_folder(&thread.to_string()),
        );
        fs::create_dir(&root).unwrap();
        let mut file =
            ModelledFile::new(volume.path(format!("file{thread}")), &[48 * KIB, 300 * KIB]);
        for _ in 0..10 {
            file.exercise(25);
            exercise_namespace(&root, &model, 40);
        }
        (file, root, model)
    });

    volume.cycle();
    for (file, root, model) in results {
        file.verify();
        Tree::read(root)
            .without_times()
            .assert_same_as(&Tree::read(model).without_times());
    }
}

fn one_thread_wins_each_race_for_a_name(volume: &mut Volume) {
    const NAMES: usize = 200;
    let dir = volume.path("dir");
    let free = volume.free();
    fs::create_dir(&dir).unwrap();
    let race = |attempt: &(dyn Fn(String) -> std::io::Result<()> + Sync), losing: Errno| {
        let wins = AtomicUsize::new(0);
        in_parallel(volume, |_| {
            for index in 0..NAMES {
                match errno(&attempt(format!("{index:0>100}"))) {
                    None => drop(wins.fetch_add(1, Ordering::Relaxed)),
                    Some(error) => assert_eq!(error, losing),
                }
            }
        });
        assert_eq!(wins.into_inner(), NAMES);
    };

    race(&|name| fs::create_dir(dir.join(name)), Errno::EXIST);
    assert_eq!(list(&dir).len(), NAMES);
    race(&|name| fs::remove_dir(dir.join(name)), Errno::NOENT);
    fs::remove_dir(&dir).unwrap();
    assert_eq!(volume.free(), free);
}

fn racing_renames_lose_nothing(volume: &mut Volume) {
    const PLACES: [&str; 3] = ["left", "right", "left/inner"];
    const ITEMS: u64 = 6;
    for place in PLACES {
        fs::create_dir(volume.path(place)).unwrap();
    }
    // Even items are files, and odd ones are directories that hold a file.
    let file_of = |item: u64| {
        if item.is_multiple_of(2) {
            item.to_string()
        } else {
            format!("{item}/file")
        }
    };
    for item in 0..ITEMS {
        let file = volume.path("left").join(file_of(item));
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        write_pattern(file, item, 5000);
    }

    let moves = in_parallel(volume, |_| {
        let outcomes = (0..400).map(|_| {
            let item = fastrand::u64(..ITEMS).to_string();
            let place = || {
                volume
                    .path(PLACES[fastrand::usize(..PLACES.len())])
                    .join(&item)
            };
            errno(&fs::rename(place(), place()))
        });
        outcomes
            .filter(|outcome| {
                outcome
                    .inspect(|&error| assert_eq!(error, Errno::NOENT))
                    .is_none()
            })
            .count()
    });
    assert!(moves.iter().sum::<usize>() > 200);

    volume.cycle();
    for item in 0..ITEMS {
        let paths = PLACES.map(|place| volume.path(place).join(file_of(item)));
        let found: Vec<_> = paths.iter().filter(|path| path.exists()).collect();
        assert_eq!(found.len(), 1, "item {item} is at {found:?}");
        assert_pattern(found[0], item, 5000);
    }
}

fn threads_filling_one_file_lose_no_write(volume: &mut Volume) {
    // Neighbouring pieces share blocks, and belong to different threads.
    const PIECE: u64 = 3000;
    const PIECES: u64 = 1600;
    let path = volume.path("shared");
    open(&path).set_len(PIECE * PIECES).unwrap();
    in_parallel(volume, |thread| {
        let file = open(&path);
        let mapping = map(&file, PIECE * PIECES);
        for piece in (thread as u64..PIECES).step_by(THREADS) {
            let offset = piece * PIECE;
            let bytes = pattern::bytes(1, offset, PIECE);
            if thread.is_multiple_of(2) {
                file.write_all_at(&bytes, offset).unwrap();
            } else {
                mapping
                    .as_volatile_slice()
                    .write_slice(&bytes, offset as usize)
                    .unwrap();
            }
        }
    });

    volume.cycle();
    assert_pattern(&path, 1, PIECE * PIECES);
}

fn appends_are_atomic(volume: &mut Volume) {
    const RECORD: usize = 1500;
    const EACH: usize = 200;
    let path = volume.path("log");
    in_parallel(volume, |thread| {
        let mut log = File::options()
            .create(true)
            .append(true)
            .open(&path)
            .unwrap();
        for _ in 0..EACH {
            assert_eq!(log.write(&[thread as u8 + 1; RECORD]).unwrap(), RECORD);
        }
    });

    volume.cycle();
    let log = fs::read(&path).unwrap();
    assert_eq!(log.len(), THREADS * EACH * RECORD);
    for thread in 0..THREADS {
        let own = [thread as u8 + 1; RECORD];
        assert_eq!(
            log.chunks(RECORD).filter(|record| *record == own).count(),
            EACH
        );
    }
}

fn truncation_racing_with_io_shows_no_foreign_bytes(volume: &mut Volume) {
    const SPAN: u64 = 400 * KIB;
    const OWN: u8 = 0x11;
    let (path, neighbour) = (volume.path("contested"), volume.path("neighbour"));
    let assert_own =
        |bytes: &[u8]| assert_eq!(bytes.iter().find(|&&byte| byte != OWN && byte != 0), None);
    in_parallel(volume, |thread| {
        let file = open(&path);
        let mut buffer = vec![0; 40 * KIB as usize];
        for _ in 0..250 {
            let offset = fastrand::u64(..SPAN);
            match thread {
                0 => file.set_len(offset).unwrap(),
                1 => file.write_all_at(&[OWN; 30_000], offset).unwrap(),
                // It takes the blocks that truncation frees.
                2 => fs::write(&neighbour, [0xff; 60_000]).unwrap(),
                _ => {
                    let count = file.read_at(&mut buffer, offset / 2).unwrap();
                    assert_own(&buffer[..count]);
                }
            }
        }
    });

    let before = fs::read(&path).unwrap();
    assert_own(&before);
    volume.cycle();
    pattern::assert_same(&fs::read(&path).unwrap(), &before, "the contested file");
    pattern::assert_same(
        &fs::read(&neighbour).unwrap(),
        &[0xff; 60_000],
        "its neighbour",
    );
}
