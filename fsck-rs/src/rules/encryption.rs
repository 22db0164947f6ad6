//! Encryption policies. Linux opens a file, directory or symlink in an encrypted directory only if
//! it has that directory's policy.

use std::ops::Range;

use rext3_format::xattr::Name;
use rext3_format::{Inode, InodeNr};

use crate::volume::{Volume, xattr};

/// Bytes at the end of a context that are the file's own.
const NONCE: usize = 16;

/// What the contexts of all the files under one encrypted directory start with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Policy([u8; 24]);

impl Policy {
    /// That of `inode`, unless it has no context, or one that cannot be right.
    pub(crate) fn of(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> Option<Self> {
        // debugfs, when it rewrites a file's attributes, can drop the code of this one's prefix.
        let names = [
            Name::ENCRYPTION_CONTEXT,
            Name {
                index: 0,
                ..Name::ENCRYPTION_CONTEXT
            },
        ];
        let context = names
            .into_iter()
            .find_map(|name| xattr::value(volume, inode, name))?;
        let mut policy = [0; 24];
        match (context.first()?, context.len()) {
            (1, len @ 28) | (2, len @ 40) => {
                policy[..len - NONCE].copy_from_slice(&context[..len - NONCE])
            }
            (0..=2, _) => return None,
            // Linux takes the versions that it does not know for one policy, so that their files can be deleted.
            _ => policy.fill(u8::MAX),
        }
        Some(Self(policy))
    }
}

/// Inodes, each with a policy. Neighbours mostly have the same one, and then take no more memory.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Policies(Vec<(Policy, Range<u64>)>);

impl Policies {
    pub(super) fn add(&mut self, policy: Policy, inode: InodeNr) {
        let number = u64::from(inode.0);
        match self.0.last_mut() {
            Some((last, run)) if (*last, run.end) == (policy, number) => run.end += 1,
            _ => self.0.push((policy, number..number + 1)),
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Puts them in order. Until then they cannot be searched.
    pub(super) fn settle(&mut self) {
        self.0
            .sort_unstable_by_key(|(policy, run)| (*policy, run.start));
        self.0.dedup_by(|(policy, run), (earlier, before)| {
            let joins = policy == earlier && run.start <= before.end;
            if joins {
                before.end = before.end.max(run.end);
            }
            joins
        });
    }

    pub(crate) fn contains(&self, policy: Policy, inode: InodeNr) -> bool {
        let number = u64::from(inode.0);
        let index = self
            .0
            .partition_point(|(other, run)| (*other, run.end) <= (policy, number));
        self.0
            .get(index)
            .is_some_and(|(other, run)| *other == policy && run.contains(&number))
    }

    /// The inodes that have a policy here, and not that one in `other`.
    pub(crate) fn without<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = InodeNr> + 'a {
        self.0.iter().flat_map(move |(policy, run)| {
            let inodes = run
                .clone()
                .map(|number| InodeNr(rext3_format::to_u32(number)));
            inodes.filter(move |inode| !other.contains(*policy, *inode))
        })
    }
}
