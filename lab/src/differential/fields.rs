//! The fields that are damaged, under the names of the kernel's `Documentation/filesystems/ext4/`.
//!
//! Each table gives where a field starts. It ends where the next starts, so no byte is left out.

use super::base::Format;

/// A field of a superblock, a group descriptor or an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: &'static str,
    pub offset: usize,
    pub len: usize,
}

impl Field {
    /// Whether it says where the volume's other structures are, or which volume this is. A wrong
    /// value here sends a checker looking for backups, among the remains of other volumes.
    pub fn is_layout(&self) -> bool {
        LAYOUT.contains(&self.name)
    }

    /// Whether it is one of the first twelve words of `i_block`.
    pub fn is_direct_pointer(&self) -> bool {
        let slot = self.name.strip_prefix("i_block");
        slot.is_some_and(|slot| slot.parse::<u8>().is_ok())
    }
}

#[rustfmt::skip]
const LAYOUT: &[&str] = &[
    "s_inodes_count", "s_blocks_count_lo", "s_first_data_block", "s_log_block_size",
    "s_blocks_per_group", "s_inodes_per_group", "s_magic", "s_rev_level", "s_first_ino",
    "s_inode_size", "s_feature_compat", "s_feature_incompat", "s_feature_ro_compat",
    "s_reserved_gdt_blocks", "bg_inode_table_lo",
];

type Table = &'static [(usize, &'static str)];

#[rustfmt::skip]
const SUPERBLOCK: Table = &[
    (0x000, "s_inodes_count"), (0x004, "s_blocks_count_lo"), (0x008, "s_r_blocks_count_lo"),
    (0x00c, "s_free_blocks_count_lo"), (0x010, "s_free_inodes_count"),
    (0x014, "s_first_data_block"), (0x018, "s_log_block_size"), (0x01c, "s_log_cluster_size"),
    (0x020, "s_blocks_per_group"), (0x024, "s_clusters_per_group"), (0x028, "s_inodes_per_group"),
    (0x02c, "s_mtime"), (0x030, "s_wtime"), (0x034, "s_mnt_count"), (0x036, "s_max_mnt_count"),
    (0x038, "s_magic"), (0x03a, "s_state"), (0x03c, "s_errors"), (0x03e, "s_minor_rev_level"),
    (0x040, "s_lastcheck"), (0x044, "s_checkinterval"), (0x048, "s_creator_os"),
    (0x04c, "s_rev_level"), (0x050, "s_def_resuid"), (0x052, "s_def_resgid"),
    (0x054, "s_first_ino"), (0x058, "s_inode_size"), (0x05a, "s_block_group_nr"),
    (0x05c, "s_feature_compat"), (0x060, "s_feature_incompat"), (0x064, "s_feature_ro_compat"),
    (0x068, "s_uuid"), (0x078, "s_volume_name"), (0x088, "s_last_mounted"),
    (0x0c8, "s_algorithm_usage_bitmap"), (0x0cc, "s_prealloc_blocks"),
    (0x0cd, "s_prealloc_dir_blocks"), (0x0ce, "s_reserved_gdt_blocks"), (0x0d0, "s_journal_uuid"),
    (0x0e0, "s_journal_inum"), (0x0e4, "s_journal_dev"), (0x0e8, "s_last_orphan"),
    (0x0ec, "s_hash_seed"), (0x0fc, "s_def_hash_version"), (0x0fd, "s_jnl_backup_type"),
    (0x0fe, "s_desc_size"), (0x100, "s_default_mount_opts"), (0x104, "s_first_meta_bg"),
    (0x108, "s_mkfs_time"), (0x10c, "s_jnl_blocks"), (0x150, "s_blocks_count_hi"),
    (0x154, "s_r_blocks_count_hi"), (0x158, "s_free_blocks_count_hi"),
    (0x15c, "s_min_extra_isize"), (0x15e, "s_want_extra_isize"), (0x160, "s_flags"),
    (0x164, "s_raid_stride"), (0x166, "s_mmp_interval"), (0x168, "s_mmp_block"),
    (0x170, "s_raid_stripe_width"), (0x174, "s_log_groups_per_flex"), (0x175, "s_checksum_type"),
    (0x176, "s_reserved_pad"), (0x178, "s_kbytes_written"), (0x180, "s_snapshot_inum"),
    (0x184, "s_snapshot_id"), (0x188, "s_snapshot_r_blocks_count"), (0x190, "s_snapshot_list"),
    (0x194, "s_error_count"), (0x198, "s_first_error"), (0x1cc, "s_last_error"),
    (0x200, "s_mount_opts"), (0x240, "s_usr_quota_inum"), (0x244, "s_grp_quota_inum"),
    (0x248, "s_overhead_blocks"), (0x24c, "s_backup_bgs"), (0x254, "s_encrypt_algos"),
    (0x258, "s_encrypt_pw_salt"), (0x268, "s_lpf_ino"), (0x26c, "s_prj_quota_inum"),
    (0x270, "s_checksum_seed"), (0x274, "s_times_hi"), (0x27a, "s_error_codes"),
    (0x27c, "s_encoding"), (0x27e, "s_encoding_flags"), (0x280, "s_orphan_file_inum"),
    (0x284, "s_reserved"),
    // These are part of `s_reserved` to ext4.
    (0x300, "rext3_format_version"), (0x304, "rext3_compat"), (0x308, "rext3_ro_compat"),
    (0x30c, "rext3_incompat"), (0x310, "rext3_groups_per_zone"), (0x314, "rext3_region_blocks"),
    (0x318, "rext3_grown_from"), (0x31c, "rext3_reserved"), (0x3d0, "repair_log"),
    (0x3f0, "s_reserved_end"),
    (0x3fc, "s_checksum"),
];

#[rustfmt::skip]
const DESCRIPTOR: Table = &[
    (0x00, "bg_block_bitmap_lo"), (0x04, "bg_inode_bitmap_lo"), (0x08, "bg_inode_table_lo"),
    (0x0c, "bg_free_blocks_count_lo"), (0x0e, "bg_free_inodes_count_lo"),
    (0x10, "bg_used_dirs_count_lo"), (0x12, "bg_flags"), (0x14, "bg_exclude_bitmap_lo"),
    (0x18, "bg_block_bitmap_csum_lo"), (0x1a, "bg_inode_bitmap_csum_lo"),
    (0x1c, "bg_itable_unused_lo"), (0x1e, "bg_checksum"),
];

#[rustfmt::skip]
const EXT4_SECOND_HALF: Table = &[
    (0x20, "bg_block_bitmap_hi"), (0x24, "bg_inode_bitmap_hi"), (0x28, "bg_inode_table_hi"),
    (0x2c, "bg_free_blocks_count_hi"), (0x2e, "bg_free_inodes_count_hi"),
    (0x30, "bg_used_dirs_count_hi"), (0x32, "bg_itable_unused_hi"), (0x34, "bg_exclude_bitmap_hi"),
    (0x38, "bg_block_bitmap_csum_hi"), (0x3a, "bg_inode_bitmap_csum_hi"), (0x3c, "bg_reserved"),
];

#[rustfmt::skip]
const REXT3_SECOND_HALF: Table = &[
    (0x20, "rext3_flags"), (0x22, "rext3_high_water"), (0x24, "rext3_free_region_blocks"),
    (0x26, "rext3_pad"), (0x28, "rext3_block_bitmap_checksum"),
    (0x2c, "rext3_inode_bitmap_checksum"), (0x30, "rext3_spare"), (0x3c, "rext3_checksum"),
];

/// rext3 keeps its parent hint in `i_obso_faddr`, and its checksum in `i_checksum_lo`.
#[rustfmt::skip]
const INODE: Table = &[
    (0x00, "i_mode"), (0x02, "i_uid"), (0x04, "i_size_lo"), (0x08, "i_atime"), (0x0c, "i_ctime"),
    (0x10, "i_mtime"), (0x14, "i_dtime"), (0x18, "i_gid"), (0x1a, "i_links_count"),
    (0x1c, "i_blocks_lo"), (0x20, "i_flags"), (0x24, "i_version"),
    (0x28, "i_block0"), (0x2c, "i_block1"), (0x30, "i_block2"), (0x34, "i_block3"),
    (0x38, "i_block4"), (0x3c, "i_block5"), (0x40, "i_block6"), (0x44, "i_block7"),
    (0x48, "i_block8"), (0x4c, "i_block9"), (0x50, "i_block10"), (0x54, "i_block11"),
    (0x58, "i_block_ind"), (0x5c, "i_block_dind"), (0x60, "i_block_tind"),
    (0x64, "i_generation"), (0x68, "i_file_acl_lo"), (0x6c, "i_size_high"), (0x70, "i_obso_faddr"),
    (0x74, "i_blocks_high"), (0x76, "i_file_acl_high"), (0x78, "i_uid_high"), (0x7a, "i_gid_high"),
    (0x7c, "i_checksum_lo"), (0x80, "i_extra_isize"), (0x82, "i_checksum_hi"),
    (0x84, "i_ctime_extra"), (0x88, "i_mtime_extra"), (0x8c, "i_atime_extra"), (0x90, "i_crtime"),
    (0x94, "i_crtime_extra"), (0x98, "i_version_hi"), (0x9c, "i_projid"),
];
/// Extended attributes follow the fields.
const INODE_FIELDS_END: usize = 0xa0;

pub fn of_superblock() -> Vec<Field> {
    fields(SUPERBLOCK, 1024)
}

pub fn of_descriptor(format: Format, size: usize) -> Vec<Field> {
    let second_half = if format == Format::Rext3 {
        REXT3_SECOND_HALF
    } else {
        EXT4_SECOND_HALF
    };
    fields(&[DESCRIPTOR, second_half].concat(), size)
}

pub fn of_inode(size: usize) -> Vec<Field> {
    fields(INODE, size.min(INODE_FIELDS_END))
}

fn fields(table: &[(usize, &'static str)], size: usize) -> Vec<Field> {
    let ends = table[1..].iter().map(|(next, _)| *next).chain([size]);
    let inside = table.iter().zip(ends).filter(|((at, _), _)| *at < size);
    let field = |(&(offset, name), end): (&(usize, _), usize)| Field {
        name,
        offset,
        len: end - offset,
    };
    inside.map(field).collect()
}
