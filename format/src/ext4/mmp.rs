//! Multiple mount protection: a block by which the hosts that share a disk tell that it is in use.

/// [`Mmp::magic`].
pub const MAGIC: u32 = 0x004d_4d50;
/// The [`Mmp::sequence`] of a volume that nobody is using.
pub const CLEAN: u32 = 0xff4d_4d50;
/// That of one that is being checked. A driver's own are below this.
pub const FSCK: u32 = 0xe24d_4d50;
/// The fewest seconds between updates.
pub const LEAST_INTERVAL: u16 = 5;

record! {
    /// A view of the block.
    Mmp {
        /// [`MAGIC`].
        0x00 pub magic, set_magic: u32;
        /// A number that the user of the volume changes at each interval.
        0x04 pub sequence, set_sequence: u32;
        /// When it last did, in seconds since 1970.
        0x08 pub time, set_time: u64;
        /// The name of its host, padded with zeros.
        0x10 pub node_name, set_node_name: [u8; 64];
        /// Seconds that it may take to do so again.
        0x70 pub check_interval, set_check_interval: u16;
    }
}
