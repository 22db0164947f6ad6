//! What the command can choose beyond [`crate::Options`], which says only how a volume is laid out.

use std::time::{SystemTime, UNIX_EPOCH};

use rext3_format::{ErrorPolicy, Timestamp};

/// The user and the group of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ownership {
    /// The user.
    pub uid: u32,
    /// The group.
    pub gid: u32,
}

/// How a volume is made. The default is what [`crate::format()`] does.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// What the driver does on damage.
    pub errors: Option<ErrorPolicy>,
    /// The root directory's owner, in place of the tree's.
    pub root_owner: Option<Ownership>,
    /// Its permissions, likewise.
    pub root_permissions: Option<u16>,
    /// Whether the tree's extended attributes and ACLs are left out.
    pub skips_attributes: bool,
    /// The time at which the volume is made, and the latest that a file may have.
    pub source_date: Option<Timestamp>,
    /// Whether the same tree must give the same bytes. That needs a date and a UUID too.
    pub is_reproducible: bool,
    /// Whether the device is known to read as zeros.
    pub is_blank: bool,
    /// Whether the device is told that the volume's blocks hold nothing.
    pub discards: bool,
    /// Whether zeros are written to the inode tables.
    pub zeroes_inode_tables: bool,
    /// Whether zeros are written to the journal's log.
    pub zeroes_journal: bool,
    /// Where magic numbers lie that must be wiped, beyond those that we know ourselves.
    pub foreign_magic: Vec<u64>,
}

impl Settings {
    pub(crate) fn now(&self) -> Timestamp {
        self.source_date.unwrap_or_else(|| {
            let since_1970 = SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
            Timestamp {
                seconds: since_1970.as_secs() as i64,
                nanoseconds: since_1970.subsec_nanos(),
            }
        })
    }
}
