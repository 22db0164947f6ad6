//! The features of ext4 that a rext3 or ext3 volume may have too.
//!
//! On rext3 each has a flag of rext3's own, since tags make its layout differ from ext4's.

use crate::{Features, Flavour, Incompat, RoCompat, Superblock};

/// A feature that the driver can use, and that a volume need not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OptionalFeature {
    /// Files may be mapped by extents.
    Extent,
    /// A tiny file or directory may lie in its inode.
    InlineData,
    /// A directory may have more subdirectories than its link count can say.
    DirNlink,
}

impl OptionalFeature {
    /// Each of them.
    #[doc(hidden)]
    pub const ALL: [Self; 3] = [Self::Extent, Self::InlineData, Self::DirNlink];

    /// Its name in `ext4(5)`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Extent => "extent",
            Self::InlineData => "inline_data",
            Self::DirNlink => "dir_nlink",
        }
    }

    /// The feature that mke2fs knows as `name`.
    #[doc(hidden)]
    pub fn named(name: &str) -> Option<Self> {
        let name = if name == "extents" { "extent" } else { name };
        Self::ALL.into_iter().find(|feature| feature.name() == name)
    }

    /// The flag that stands for it.
    pub(crate) fn flag(self, on_rext3: bool) -> Features {
        let mut flag = Features::default();
        match (self, on_rext3) {
            (Self::Extent, false) => flag.incompat = Incompat::EXTENTS,
            (Self::InlineData, false) => flag.incompat = Incompat::INLINE_DATA,
            (Self::DirNlink, false) => flag.ro_compat = RoCompat::DIR_NLINK,
            (Self::Extent, true) => flag.rext3_incompat = Features::REXT3_EXTENTS,
            (Self::InlineData, true) => flag.rext3_incompat = Features::REXT3_INLINE_DATA,
            (Self::DirNlink, true) => flag.rext3_ro_compat = Features::REXT3_DIR_NLINK,
        }
        flag
    }
}

impl Features {
    /// The optional features among these, under ext4's flags whatever the volume is.
    pub(crate) fn optional(self) -> Self {
        let present = OptionalFeature::ALL
            .into_iter()
            .filter(|feature| self.has(*feature));
        present
            .map(|feature| feature.flag(false))
            .fold(Self::default(), |all, flag| Self {
                incompat: all.incompat.with(flag.incompat),
                ro_compat: all.ro_compat.with(flag.ro_compat),
                ..all
            })
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Superblock<B> {
    /// Sets the flag of `feature`.
    pub fn enable(&mut self, feature: OptionalFeature) {
        let flag = feature.flag(self.flavour() == Flavour::Rext3);
        self.set_incompat(self.incompat().with(flag.incompat));
        self.set_ro_compat(self.ro_compat().with(flag.ro_compat));
        self.set_rext3_incompat(self.rext3_incompat() | flag.rext3_incompat);
        self.set_rext3_ro_compat(self.rext3_ro_compat() | flag.rext3_ro_compat);
    }
}
