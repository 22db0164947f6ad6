//! Who waits for whom, and for how long: commits, direct writes, and tasks short of memory.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::mount::{MountFlags, UnmountFlags, mount_remount};

use crate::support::files::{assert_pattern, fsync, open, stat, write_direct, write_pattern};
use crate::support::mapper::Mapper;
use crate::support::programs::as_user;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB, pattern};

cases![
    a_change_is_committed_once_the_interval_has_passed,
    direct_overwrites_of_one_file_are_in_flight_together,
    a_direct_overwrite_still_takes_the_set_user_id_bit,
    a_writer_over_its_memory_limit_holds_up_no_commit,
    a_task_over_its_memory_limit_is_not_throttled_for_metadata,
];

/// Whether `condition` comes true within `limit`.
fn comes_true(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while started.elapsed() < limit {
        if condition() {
            return true;
        }
        thread::sleep(Duration::from_millis(20));
    }
    false
}

fn a_change_is_committed_once_the_interval_has_passed(volume: &mut Volume) {
    for (options, seconds) in [("", 5), ("commit=2", 2)] {
        mount_remount(&volume.root, MountFlags::empty(), options).unwrap();
        volume.sync();
        let (writes, started) = (volume.writes(), Instant::now());
        fs::create_dir(volume.path(seconds.to_string())).unwrap();
        // JBD2 rounds its timer up to a whole second.
        let limit = Duration::from_secs(2 * seconds + 1);
        assert!(comes_true(limit, || volume.writes() > writes));
        let waited = started.elapsed().as_secs_f64();
        assert!(waited > seconds as f64 - 0.1, "{waited} s for {seconds}");
    }
}

fn direct_overwrites_of_one_file_are_in_flight_together(volume: &mut Volume) {
    const SIZE: u64 = 16 * MIB;
    const THREADS: u64 = 4;
    const PIECE: u64 = 4 * KIB;
    const DELAY: Duration = Duration::from_secs(3);
    volume.reformat(SIZE, &[]);
    let path = volume.path("file");
    write_pattern(&path, 1, THREADS * PIECE);
    volume.unmount();
    let mapper = Mapper::over(volume, SIZE, "linear", "0");
    let mut slow = mapper.volume();
    slow.mount_with("commit=600").unwrap();
    // The first write finds out, alone, that the file has no privileges to lose.
    write_direct(&path, 0, &[0; PIECE as usize]).unwrap();
    slow.sync();
    let delayed_writes = format!("0 0 {} 0 {}", volume.device, DELAY.as_millis());
    mapper.change("delay", &delayed_writes);

    let started = Instant::now();
    thread::scope(|scope| {
        for offset in (0..THREADS).map(|index| index * PIECE) {
            let (path, bytes) = (&path, pattern::bytes(2, offset, PIECE));
            scope.spawn(move || write_direct(path, offset, &bytes).unwrap());
        }
    });
    let took = started.elapsed();
    mapper.change("linear", "0");
    slow.unmount();
    drop(mapper);
    assert!((DELAY..2 * DELAY).contains(&took), "{took:?}");
    volume.mount();
    assert_pattern(&path, 2, THREADS * PIECE);
}

fn a_direct_overwrite_still_takes_the_set_user_id_bit(volume: &mut Volume) {
    let path = volume.path("file");
    write_pattern(&path, 1, 8 * KIB);
    write_direct(&path, 0, &[0; 4096]).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o4777)).unwrap();
    let script = "dd if=/dev/zero of=file bs=4k count=1 oflag=direct conv=notrunc";
    assert!(as_user(&volume.root, script));
    assert_eq!(stat(&path).permissions().mode() & 0o7777, 0o777);
}

/// A process that is far over its `memory.high`, and cannot get under it. The kernel puts it to
/// sleep for two seconds whenever it has taken another 64 pages.
struct Throttled {
    process: Child,
    cgroups: PathBuf,
}

impl Throttled {
    /// Has it run the Perl `statement`, in which `$path` is `path`.
    fn run(statement: &str, path: &Path) -> Self {
        crate::support::guest::require("CONFIG_MEMCG");
        let cgroups = PathBuf::from("/tmp/cgroups");
        fs::create_dir_all(&cgroups).unwrap();
        rustix::mount::mount("none", &cgroups, "cgroup2", MountFlags::empty(), None).unwrap();
        fs::write(cgroups.join("cgroup.subtree_control"), "+memory").unwrap();
        let group = cgroups.join("throttled");
        fs::create_dir(&group).unwrap();

        let script = format!(
            r#"my $path = shift; $| = 1; print "started\n"; <STDIN>;
            my $ballast = "x"; $ballast x= 16 << 20; print "ready\n"; <STDIN>; {statement} or die $!"#
        );
        let mut process = Command::new("perl")
            .args(["-e", &script])
            .arg(path)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut orders = process.stdin.take().unwrap();
        let mut answers = BufReader::new(process.stdout.take().unwrap()).lines();
        assert_eq!(answers.next().unwrap().unwrap(), "started");
        // Its code is cached at our cost. Its own group would keep reclaiming that, and it would
        // never get as far as the statement.
        let maps = fs::read_to_string(format!("/proc/{}/maps", process.id())).unwrap();
        let files = maps.split_whitespace().filter(|word| word.starts_with('/'));
        for file in files.collect::<BTreeSet<_>>() {
            fs::read(file).unwrap();
        }
        fs::write(group.join("cgroup.procs"), process.id().to_string()).unwrap();
        writeln!(orders).unwrap();
        assert_eq!(answers.next().unwrap().unwrap(), "ready");
        fs::write(group.join("memory.high"), "4M").unwrap();
        writeln!(orders).unwrap();
        Self { process, cgroups }
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{name}", self.process.id())).unwrap_or_default()
    }

    /// Whether it sleeps for its memory in the middle of a call to the driver.
    fn sleeps_in_the_driver(&self) -> bool {
        let stack = self.read("stack");
        stack.contains("mem_cgroup_handle_over_high") && stack.contains("[rext3]")
    }

    /// Changes whenever it has run.
    fn context_switches(&self) -> String {
        let status = self.read("status");
        let counts = status.lines().filter(|line| line.contains("ctxt_switches"));
        counts.collect()
    }
}

impl Drop for Throttled {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        fs::remove_dir(self.cgroups.join("throttled")).unwrap();
        rustix::mount::unmount(&self.cgroups, UnmountFlags::empty()).unwrap();
    }
}

fn a_writer_over_its_memory_limit_holds_up_no_commit(volume: &mut Volume) {
    let append = r#"open my $file, ">", $path; syswrite $file, $ballast"#;
    let writer = Throttled::run(append, &volume.path("throttled"));
    // A commit that starts as the sleep ends shows nothing, so there are several tries.
    let commits_during_one_sleep = |round: u32| {
        assert!(comes_true(Duration::from_secs(30), || {
            writer.sleeps_in_the_driver()
        }));
        let before = writer.context_switches();
        fs::create_dir(volume.path(round.to_string())).unwrap();
        fsync(&volume.root);
        writer.context_switches() == before
    };
    assert!((0..4).any(commits_during_one_sleep));
}

/// Metadata is mostly read with a handle open, or under a lock that one waits for.
fn a_task_over_its_memory_limit_is_not_throttled_for_metadata(volume: &mut Volume) {
    let path = volume.path("sparse");
    let (file, block_size) = (open(&path), volume.format.block_size());
    // An indirect block for each byte: 200 pages of them.
    let stride = volume.format.pointers_per_block() * block_size;
    for index in 0..200 * 4096 / block_size {
        file.write_all_at(&[1], index * stride).unwrap();
    }
    drop(file);
    volume.cycle();
    let cutter = Throttled::run("truncate $path, 0", &path);
    assert!(comes_true(Duration::from_secs(60), || {
        assert!(!cutter.sleeps_in_the_driver());
        stat(&path).blocks() == 0
    }));
}
