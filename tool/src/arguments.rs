//! The command line. Each subcommand's module has its own part of it.

use clap::{Parser, Subcommand};

use crate::{cat, extract, grow, info, ls, map, owner, stat, tune, undo};

/// Looks after a rext3, ext2, ext3 or ext4 volume without mounting it
#[derive(Debug, Parser)]
#[command(name = "rext3", version)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Show a volume's geometry, features, state and settings, and how full its regions are
    Info(info::Arguments),
    /// Draw the zones: their tables, regions, spilled metadata and data
    Map(map::Arguments),
    /// List a directory
    Ls(ls::Arguments),
    /// Show a file's inode, attributes and blocks
    Stat(stat::Arguments),
    /// Write files to standard output
    Cat(cat::Arguments),
    /// Copy files out to a folder, from a damaged volume too
    Extract(extract::Arguments),
    /// Say what a block holds, and which file it belongs to
    Owner(owner::Arguments),
    /// Change the label, the UUID, the reserved blocks, the response to errors or how often checks are due
    Tune(tune::Arguments),
    /// Enlarge a rext3 volume to fill its device
    Grow(grow::Arguments),
    /// Take back a repair that was made with `ffsck -z FILE`
    Undo(undo::Arguments),
}
