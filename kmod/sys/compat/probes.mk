# SPDX-License-Identifier: GPL-2.0-only
#
# What this kernel has, by what its headers say. Each name that is found becomes REXT3_HAS_NAME,
# both as a macro for compat.h and as a `cfg` for mod.rs.

# rext3_probe NAME, FILE, PATTERN
rext3_probe = $(shell grep -Eqs '$(3)' $(srctree)/$(2) && echo REXT3_HAS_$(1))

rext3_features := \
	$(call rext3_probe,ALLOCATED_ACL_XATTR,include/linux/posix_acl_xattr.h,void \*posix_acl_to_xattr) \
	$(call rext3_probe,CREATE_EXCL,include/linux/fs.h,^\s+umode_t. bool.;) \
	$(call rext3_probe,FILE_KATTR,include/linux/fileattr.h,^struct file_kattr) \
	$(call rext3_probe,INODE_STATE_ACCESSORS,include/linux/fs.h,inode_state_read_once) \
	$(call rext3_probe,IOMAP_BIO_READ,include/linux/iomap.h,iomap_bio_read_folio\b) \
	$(call rext3_probe,IOMAP_WRITEBACK_RANGE,include/linux/iomap.h,\*writeback_range) \
	$(call rext3_probe,IOMAP_WRITE_OPS,include/linux/iomap.h,^struct iomap_write_ops) \
	$(call rext3_probe,JINODE_DIRTY_RANGE,include/linux/jbd2.h,jbd2_jinode_get_dirty_range) \
	$(call rext3_probe,MKDIR_DENTRY,include/linux/fs.h,struct dentry \*.\*mkdir) \
	$(call rext3_probe,RAW_INIT,rust/pin-init/src/lib.rs,pub unsafe fn raw_init) \
	$(call rext3_probe,USER_PTR_TYPE,rust/kernel/uaccess.rs,pub struct UserPtr)
