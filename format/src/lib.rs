//! The bytes of a rext3, ext2 or ext3 volume, decoded into checked types.
