//! The test suites of others. xtask puts fsx and pjdfstest in /share for these cases.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::guest::scaled;
use crate::support::programs::run;
use crate::support::volume::Volume;
use crate::support::{MIB, stress};

cases![
    pjdfstest_passes_with_nothing_skipped,
    fsx_finds_no_difference,
    fio_reads_back_what_it_wrote,
    stress_ng_finds_no_fault,
];

/// Every feature that Linux has. With no extents, `posix_fallocate` is the C library's, which writes
/// zeros.
const PJDFSTEST: &str = "
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
";

/// The file reaches the double indirect block on a volume of 1 KiB blocks, and mapped writes stay
/// dirty while other operations go on.
const FSX: &str = "
flen = 524288
nomsyncafterwrite = true
[opsize]
max = 32768
[weights]
close_open = 1
read = 10
write = 10
mapread = 10
mapwrite = 10
invalidate = 1
truncate = 3
fsync = 0.5
fdatasync = 0.5
punch_hole = 5
sendfile = 1
posix_fadvise = 2
copy_file_range = 1
";

/// Copies a program out of the slow shared folder, and writes its `settings`. Returns both paths.
fn install(name: &str, settings: &str) -> [String; 2] {
    let paths = [format!("/tmp/{name}"), format!("/tmp/{name}.toml")];
    fs::copy(format!("/share/{name}"), &paths[0]).unwrap();
    fs::write(&paths[1], settings).unwrap();
    paths
}

fn pjdfstest_passes_with_nothing_skipped(volume: &mut Volume) {
    fs::set_permissions(&volume.root, Permissions::from_mode(0o777)).unwrap();
    let passed_and_skipped = |setting: &str, filter: &str| {
        let [program, settings] = install("pjdfstest", &format!("{PJDFSTEST}{setting}"));
        let report = run(&[
            &program,
            "-c",
            &settings,
            "-s",
            "/tmp",
            "-p",
            volume.root_name(),
            filter,
        ]);
        let summary: Vec<_> = report.lines().last().unwrap().split([' ', ',']).collect();
        ["passed", "skipped"].map(|word| {
            let pair = summary.windows(2).find(|pair| pair[1] == word);
            pair.expect(&report)[0].parse::<u32>().unwrap()
        })
    };
    // These go first, alone: others leave files in use, and then no volume can be made read-only.
    let [remounting, skipped] = passed_and_skipped("allow_remount = true", "erofs");
    assert_eq!(skipped, 0);
    let [others, skipped] = passed_and_skipped("allow_remount = false", "");
    assert_eq!(skipped, remounting);
    println!("{} tests passed", remounting + others);
}

/// fsx never unmaps what it has read through a mapping. One long run would slow to a crawl, and then
/// run out of mappings, so the work is done in many short ones.
fn fsx_finds_no_difference(volume: &mut Volume) {
    const AT_ONCE: u64 = 2;
    const RUN: u64 = 2000;
    let allocation = u8::from(volume.format.has_extents()) * 3;
    let [program, settings] = install("fsx", &format!("{FSX}posix_fallocate = {allocation}\n"));
    let count = RUN.to_string();
    std::thread::scope(|scope| {
        for index in 0..AT_ONCE {
            let file = format!("{}/{index}", volume.root_name());
            let seeds: Vec<_> = (0..scaled(1)).map(|_| fastrand::u32(..)).collect();
            let (program, settings, count) = (&program, &settings, &count);
            scope.spawn(move || {
                for seed in seeds.iter().map(u32::to_string) {
                    let report = run(&[
                        program, "-f", settings, "-N", count, "-S", &seed, "-P", "/tmp", &file,
                    ]);
                    assert!(report.contains("A-OK"), "{report}");
                }
            });
        }
    });
    println!("{} operations", AT_ONCE * scaled(RUN));
}

fn fio_reads_back_what_it_wrote(volume: &mut Volume) {
    stress::fio(volume, 4 * MIB);
}

fn stress_ng_finds_no_fault(volume: &mut Volume) {
    volume.reformat(super::VOLUME_SIZE, &["-N", "8192"]);
    let stressors = stress::stressors();
    for group in stressors.chunks(6) {
        stress::stress_ng(volume, group);
    }
    stress::stress_ng_by_count(volume);
    println!("{} stressors", stressors.len() + stress::BY_COUNT.len());
}
