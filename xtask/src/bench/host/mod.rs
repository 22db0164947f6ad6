//! Wall time and memory on the host, where emulation does not distort them.

mod checking;
mod estimate;
mod ext4;
mod latency;
mod making;
mod timing;
mod volumes;

use super::Part;

pub(super) const PARTS: &[Part] = &[
    Part {
        name: "host-million",
        about: "Checking a million small files, in wall time",
        run: checking::million,
    },
    Part {
        name: "host-shared",
        about: "Multiply-claimed blocks",
        run: checking::shared,
    },
    Part {
        name: "host-scale",
        about: "Ten million files, and a 4 TiB volume",
        run: checking::scale,
    },
    Part {
        name: "host-memory",
        about: "Checking under a memory limit",
        run: checking::memory,
    },
    Part {
        name: "host-estimate",
        about: "The estimate, on a throttled disk",
        run: estimate::throttled,
    },
    Part {
        name: "host-tree",
        about: "Copying in and checking the Linux source tree, in wall time",
        run: making::tree,
    },
    Part {
        name: "host-format",
        about: "Formatting 4 TiB",
        run: making::format,
    },
    Part {
        name: "host-ext4-files",
        about: "One and ten million files on ext4, in wall time",
        run: ext4::many_files,
    },
    Part {
        name: "host-ext4-huge",
        about: "64 TiB of ext4, in wall time",
        run: ext4::huge,
    },
    Part {
        name: "host-ext4-shared",
        about: "Repairing multiply-claimed blocks on ext4, in wall time",
        run: ext4::shared,
    },
    Part {
        name: "host-ext4-latency",
        about: "A million files on ext4, with 1 ms of latency, modelled",
        run: latency::delayed,
    },
    Part {
        name: "host-ext4-serial",
        about: "The share of a check that one thread must do",
        run: ext4::serial_share,
    },
];
