// SPDX-License-Identifier: GPL-2.0-only
/*
 * One-line wrappers for the kernel's inline functions and macros, which Rust cannot call.
 * bindgen reads this file too, so its includes decide what Rust sees.
 */

#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/compat.h>
#include <linux/crc32c.h>
#include <linux/cred.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/highmem.h>
#include <linux/iomap.h>
#include <linux/iversion.h>
#include <linux/jbd2.h>
#include <linux/memcontrol.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/pagemap.h>
#include <linux/posix_acl_xattr.h>
#include <linux/random.h>
#include <linux/rmap.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/task.h>
#include <linux/security.h>
#include <linux/seq_file.h>
#include <linux/slab.h>
#include <linux/statfs.h>
#include <linux/swap.h>
#include <linux/uio.h>
#include <linux/workqueue.h>
#include <linux/writeback.h>
#include <linux/xattr.h>

#include "compat/compat.h"

/* Constants whose definitions bindgen cannot evaluate. */
static const gfp_t REXT3_GFP_KERNEL __maybe_unused = GFP_KERNEL;
static const gfp_t REXT3_GFP_NOFS __maybe_unused = GFP_NOFS;
static const gfp_t REXT3_GFP_PAGE_CACHE __maybe_unused = GFP_HIGHUSER_MOVABLE & ~__GFP_FS;
static const slab_flags_t REXT3_INODE_SLAB_FLAGS __maybe_unused = SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT;
static const blk_opf_t REXT3_REQ_DURABLE __maybe_unused = REQ_SYNC | REQ_PREFLUSH | REQ_FUA;
static const blk_opf_t REXT3_REQ_METADATA __maybe_unused = REQ_META | REQ_PRIO;
static const blk_opf_t REXT3_REQ_URGENT_WRITE __maybe_unused = REQ_OP_WRITE | REQ_SYNC | REQ_META | REQ_PRIO;
static const fmode_t REXT3_FMODE_WRITE __maybe_unused = FMODE_WRITE;
static const fgf_t REXT3_FGP_WRITEBEGIN __maybe_unused = FGP_WRITEBEGIN;
static const fgf_t REXT3_FGP_LOCK __maybe_unused = FGP_LOCK;
static const unsigned int REXT3_SB_RDONLY __maybe_unused = SB_RDONLY;
static const unsigned int REXT3_SB_I_VERSION __maybe_unused = SB_I_VERSION;
static const unsigned long REXT3_SB_POSIXACL __maybe_unused = SB_POSIXACL;
static const unsigned long REXT3_SB_NOSEC __maybe_unused = SB_NOSEC;
static const fmode_t REXT3_FMODE_CAN_ODIRECT __maybe_unused = FMODE_CAN_ODIRECT;
static const fop_flags_t REXT3_FOP_DIO_PARALLEL_WRITE __maybe_unused = FOP_DIO_PARALLEL_WRITE;
static const int REXT3_IOCB_APPEND __maybe_unused = IOCB_APPEND;
static const unsigned int REXT3_FITRIM __maybe_unused = FITRIM;
static const unsigned int REXT3_IOC_GETFSLABEL __maybe_unused = FS_IOC_GETFSLABEL;
static const unsigned int REXT3_IOC_SETFSLABEL __maybe_unused = FS_IOC_SETFSLABEL;
static const unsigned int REXT3_IOC_GETVERSION __maybe_unused = FS_IOC_GETVERSION;
static const vm_fault_t REXT3_VM_FAULT_LOCKED __maybe_unused = VM_FAULT_LOCKED;
static const vm_fault_t REXT3_VM_FAULT_NOPAGE __maybe_unused = VM_FAULT_NOPAGE;

u32 rext3_crc32c(u32 crc, const void *bytes, unsigned int len) { return crc32c(crc, bytes, len); }
#ifdef CONFIG_X86_64
bool rext3_has_crc32_instruction(void) { return boot_cpu_has(X86_FEATURE_XMM4_2); }
#endif

/* Tasks and locks */
int rext3_cond_resched(void) { return cond_resched(); }
unsigned long rext3_seconds_to_jiffies(unsigned int seconds) { return (unsigned long)seconds * HZ; }
bool rext3_fatal_signal_pending(void) { return fatal_signal_pending(current); }
bool rext3_printk_ratelimit(void) { return printk_ratelimit(); }
bool rext3_is_fsuid(uid_t uid) { return uid_eq(current_fsuid(), KUIDT_INIT(uid)); }
bool rext3_in_group_p(gid_t gid) { return in_group_p(KGIDT_INIT(gid)); }
void rext3_memalloc_retry_wait(gfp_t flags) { memalloc_retry_wait(flags); }
/* Unlike bit_spin_lock(), this takes the bit on a uniprocessor too, where it bars re-entry. */
void rext3_bit_lock(unsigned long bit, unsigned long *word) { preempt_disable(); while (test_and_set_bit_lock(bit, word)) while (test_bit(bit, word)) cpu_relax(); }
void rext3_bit_unlock(unsigned long bit, unsigned long *word) { clear_bit_unlock(bit, word); preempt_enable(); }
bool rext3_module_is_live(struct module *module) { return module_is_live(module); }
bool rext3_test_bit(unsigned long bit, unsigned long *word) { return test_bit(bit, word); }
bool rext3_test_and_set_bit(unsigned long bit, unsigned long *word) { return test_and_set_bit(bit, word); }
bool rext3_test_and_clear_bit(unsigned long bit, unsigned long *word) { return test_and_clear_bit(bit, word); }
void rext3_spin_lock(spinlock_t *lock) { spin_lock(lock); }
void rext3_spin_unlock(spinlock_t *lock) { spin_unlock(lock); }
void rext3_write_lock(rwlock_t *lock) { write_lock(lock); }
void rext3_write_unlock(rwlock_t *lock) { write_unlock(lock); }
void rext3_panic(const char *device) { panic("rext3: %s: errors=panic\n", device); }
void rext3_read_lock(rwlock_t *lock) { read_lock(lock); }
void rext3_read_unlock(rwlock_t *lock) { read_unlock(lock); }
struct mem_cgroup *rext3_set_active_memcg(struct mem_cgroup *memcg) { return set_active_memcg(memcg); }
#ifdef CONFIG_MEMCG
/* root_mem_cgroup is not exported, but the idle task never leaves it. */
struct mem_cgroup *rext3_root_memcg(void) { guard(rcu)(); return mem_cgroup_from_task(&init_task); }
#else
struct mem_cgroup *rext3_root_memcg(void) { return NULL; }
#endif
struct workqueue_struct *rext3_alloc_workqueue(void) { return alloc_workqueue("rext3-written", WQ_MEM_RECLAIM | WQ_UNBOUND, 1); }
void rext3_init_work(struct work_struct *work, work_func_t run) { INIT_WORK(work, run); }
void rext3_queue_work(struct workqueue_struct *queue, struct work_struct *work) { queue_work(queue, work); }
struct kmem_cache *rext3_kmem_cache_create(const char *name, unsigned int size, unsigned int align, slab_flags_t flags) { return kmem_cache_create(name, size, align, flags, NULL); }

/* Devices and buffers */
loff_t rext3_bdev_nr_bytes(struct block_device *bdev) { return bdev_nr_bytes(bdev); }
bool rext3_bdev_read_only(struct block_device *bdev) { return bdev_read_only(bdev); }
unsigned int rext3_bdev_logical_block_size(struct block_device *bdev) { return bdev_logical_block_size(bdev); }
unsigned int rext3_bdev_dma_alignment(struct block_device *bdev) { return bdev_dma_alignment(bdev); }
unsigned int rext3_bdev_max_discard_sectors(struct block_device *bdev) { return bdev_max_discard_sectors(bdev); }
unsigned int rext3_bdev_discard_granularity(struct block_device *bdev) { return bdev_discard_granularity(bdev); }
int rext3_sb_issue_discard(struct super_block *sb, sector_t block, sector_t count) { return sb_issue_discard(sb, block, count, GFP_NOFS, 0); }
struct bio *rext3_bio_alloc(struct block_device *bdev, blk_opf_t flags) { return bio_alloc(bdev, 1, flags, GFP_NOFS); }
void rext3_bio_add_kmalloc(struct bio *bio, const void *bytes, unsigned int len) { __bio_add_page(bio, virt_to_page(bytes), len, offset_in_page(bytes)); }
struct buffer_head *rext3_sb_getblk(struct super_block *sb, sector_t block) { return sb_getblk(sb, block); }
int rext3_filemap_check_wb_err(struct address_space *mapping, errseq_t since) { return filemap_check_wb_err(mapping, since); }
void rext3_get_bh(struct buffer_head *bh) { get_bh(bh); }
void rext3_brelse(struct buffer_head *bh) { brelse(bh); }
void rext3_lock_buffer(struct buffer_head *bh) { lock_buffer(bh); }
bool rext3_trylock_buffer(struct buffer_head *bh) { return trylock_buffer(bh); }
bool rext3_buffer_uptodate(struct buffer_head *bh) { return buffer_uptodate(bh); }
void rext3_set_buffer_uptodate(struct buffer_head *bh) { set_buffer_uptodate(bh); }
bool rext3_buffer_write_io_error(struct buffer_head *bh) { return buffer_write_io_error(bh); }
bool rext3_buffer_verified(struct buffer_head *bh) { return buffer_verified(bh); }
void rext3_set_buffer_verified(struct buffer_head *bh) { set_buffer_verified(bh); }
void rext3_clear_buffer_verified(struct buffer_head *bh) { clear_buffer_verified(bh); }

/* The journal */
handle_t *rext3_journal_current_handle(void) { return journal_current_handle(); }
bool rext3_is_journal_aborted(journal_t *journal) { return is_journal_aborted(journal); }
bool rext3_jbd2_has_feature_fast_commit(journal_t *journal) { return jbd2_has_feature_fast_commit(journal); }
void rext3_list_move_tail(struct list_head *entry, struct list_head *list) { list_move_tail(entry, list); }
void rext3_list_del_init(struct list_head *entry) { list_del_init(entry); }
struct buffer_head *rext3_first_associated_buffer(struct list_head *list) { return list_first_entry_or_null(list, struct buffer_head, b_assoc_buffers); }

/* Superblocks */
bool rext3_sb_rdonly(struct super_block *sb) { return sb_rdonly(sb); }
bool rext3_is_flag(struct fs_parameter *option) { return option->type == fs_value_is_flag; }
const char *rext3_string_value(struct fs_parameter *option) { return option->type == fs_value_is_string ? option->string : NULL; }
void rext3_log_bad_value(struct fs_context *context, const char *key) { errorfc(context, "Bad value for '%s'", key); }
void rext3_sb_start_intwrite(struct super_block *sb) { sb_start_intwrite(sb); }
void rext3_sb_end_intwrite(struct super_block *sb) { sb_end_intwrite(sb); }
void rext3_sb_start_pagefault(struct super_block *sb) { sb_start_pagefault(sb); }
void rext3_sb_end_pagefault(struct super_block *sb) { sb_end_pagefault(sb); }
void rext3_super_set_uuid(struct super_block *sb, const u8 *uuid, unsigned int len) { super_set_uuid(sb, uuid, len); }
void rext3_uuid_to_fsid(struct super_block *sb, struct kstatfs *stats) { stats->f_fsid = uuid_to_fsid(sb->s_uuid.b); }
bool rext3_wbc_syncs_all(struct writeback_control *wbc) { return wbc->sync_mode == WB_SYNC_ALL; }
bool rext3_wbc_for_sync(struct writeback_control *wbc) { return wbc->for_sync; }

/* Inodes and directories */
void *rext3_alloc_inode_sb(struct super_block *sb, struct kmem_cache *cache, gfp_t flags) { return alloc_inode_sb(sb, cache, flags); }
struct inode *rext3_iget_locked(struct super_block *sb, u32 number) { return iget_locked(sb, number); }
void rext3_set_i_ino(struct inode *inode, u32 number) { inode->i_ino = number; }
void rext3_inode_lock(struct inode *inode) { inode_lock(inode); }
void rext3_inode_unlock(struct inode *inode) { inode_unlock(inode); }
void rext3_inode_lock_shared(struct inode *inode) { inode_lock_shared(inode); }
void rext3_inode_unlock_shared(struct inode *inode) { inode_unlock_shared(inode); }
loff_t rext3_i_size_read(struct inode *inode) { return i_size_read(inode); }
void rext3_i_size_write(struct inode *inode, loff_t size) { i_size_write(inode, size); }
uid_t rext3_i_uid_read(struct inode *inode) { return i_uid_read(inode); }
gid_t rext3_i_gid_read(struct inode *inode) { return i_gid_read(inode); }
void rext3_i_uid_write(struct inode *inode, uid_t uid) { i_uid_write(inode, uid); }
void rext3_i_gid_write(struct inode *inode, gid_t gid) { i_gid_write(inode, gid); }
struct timespec64 rext3_inode_get_atime(struct inode *inode) { return inode_get_atime(inode); }
struct timespec64 rext3_inode_get_mtime(struct inode *inode) { return inode_get_mtime(inode); }
struct timespec64 rext3_inode_get_ctime(struct inode *inode) { return inode_get_ctime(inode); }
void rext3_inode_set_atime(struct inode *inode, struct timespec64 time) { inode_set_atime_to_ts(inode, time); }
void rext3_inode_set_mtime(struct inode *inode, struct timespec64 time) { inode_set_mtime_to_ts(inode, time); }
void rext3_inode_set_ctime(struct inode *inode, struct timespec64 time) { inode_set_ctime_to_ts(inode, time); }
u64 rext3_inode_peek_iversion(struct inode *inode) { return inode_peek_iversion(inode); }
void rext3_inode_set_iversion_queried(struct inode *inode, u64 version) { inode_set_iversion_queried(inode, version); }
bool rext3_is_dirsync(struct inode *inode) { return IS_DIRSYNC(inode); }
bool rext3_is_immutable(struct inode *inode) { return IS_IMMUTABLE(inode); }
bool rext3_is_nosec(struct inode *inode) { return IS_NOSEC(inode); }
bool rext3_is_sync(struct inode *inode) { return IS_SYNC(inode); }
dev_t rext3_mkdev(unsigned int major, unsigned int minor) { return MKDEV(major, minor); }
unsigned int rext3_major(dev_t device) { return MAJOR(device); }
unsigned int rext3_minor(dev_t device) { return MINOR(device); }
unsigned char rext3_mode_to_dtype(umode_t mode) { return S_DT(mode); }
bool rext3_dir_emit(struct dir_context *context, const char *name, int len, u64 inode, unsigned int type) { return dir_emit(context, name, len, inode, type); }
bool rext3_wants_32_bit_positions(struct file *file) { return (file->f_mode & FMODE_32BITHASH) || (!(file->f_mode & FMODE_64BITHASH) && in_compat_syscall()); }
int rext3_finish_open_simple(struct file *file) { return finish_open_simple(file, 0); }

/* Members of unnamed unions, which bindgen numbers by their place */
unsigned int rext3_i_nlink(struct inode *inode) { return READ_ONCE(inode->i_nlink); }
char **rext3_i_link(struct inode *inode) { return &inode->i_link; }
void rext3_set_i_fop(struct inode *inode, const struct file_operations *operations) { inode->i_fop = operations; }
const struct qstr *rext3_d_name(struct dentry *dentry) { return &dentry->d_name; }
u32 rext3_qstr_len(const struct qstr *name) { return name->len; }
struct dentry *rext3_f_dentry(struct file *file) { return file->f_path.dentry; }

/* Flags, xattrs and ACLs */
bool rext3_fileattr_has_fsx(rext3_file_kattr *attributes) { return fileattr_has_fsx(attributes); }
bool rext3_sees_trusted_xattrs(void) { return ns_capable_noaudit(&init_user_ns, CAP_SYS_ADMIN); }
void rext3_posix_acl_release(struct posix_acl *acl) { posix_acl_release(acl); }
int rext3_security_inode_init_security(struct inode *inode, struct inode *dir, const struct qstr *name, initxattrs add, void *data) { return security_inode_init_security(inode, dir, name, add, data); }

/* The page cache */
void rext3_mapping_set_gfp_mask(struct address_space *mapping, gfp_t mask) { mapping_set_gfp_mask(mapping, mask); }
void rext3_mapping_set_folio_order_range(struct address_space *mapping, unsigned int min, unsigned int max) { mapping_set_folio_order_range(mapping, min, max); }
bool rext3_mapping_exiting(struct address_space *mapping) { return mapping_exiting(mapping); }
struct folio *rext3_read_mapping_folio(struct address_space *mapping, pgoff_t index) { return read_mapping_folio(mapping, index, NULL); }
struct folio *rext3_filemap_get_folio(struct address_space *mapping, pgoff_t index, fgf_t flags) { return __filemap_get_folio(mapping, index, flags, mapping_gfp_mask(mapping)); }
fgf_t rext3_fgf_set_order(size_t size) { return fgf_set_order(size); }
struct folio *rext3_page_folio(struct page *page) { return page_folio(page); }
void rext3_folio_get(struct folio *folio) { folio_get(folio); }
void rext3_folio_put(struct folio *folio) { folio_put(folio); }
void rext3_folio_lock(struct folio *folio) { folio_lock(folio); }
struct address_space *rext3_folio_owner(struct folio *folio) { return folio->mapping; }
loff_t rext3_folio_pos(struct folio *folio) { return folio_pos(folio); }
size_t rext3_folio_size(struct folio *folio) { return folio_size(folio); }
bool rext3_folio_test_uptodate(struct folio *folio) { return folio_test_uptodate(folio); }
bool rext3_folio_test_private(struct folio *folio) { return folio_test_private(folio); }
void rext3_folio_mark_uptodate(struct folio *folio) { folio_mark_uptodate(folio); }
void rext3_folio_zero_segment(struct folio *folio, size_t start, size_t end) { folio_zero_segment(folio, start, end); }
void rext3_memcpy_to_folio(struct folio *folio, size_t offset, const char *from, size_t len) { memcpy_to_folio(folio, offset, from, len); }
bool rext3_has_dirty_folio(struct address_space *mapping) { return mapping_tagged(mapping, PAGECACHE_TAG_DIRTY); }
bool rext3_has_writeback_in(struct address_space *mapping, unsigned long first, unsigned long last) { return xa_find(&mapping->i_pages, &first, last, PAGECACHE_TAG_WRITEBACK); }
struct iomap_ioend *rext3_ioend_from_bio(struct bio *bio) { return iomap_ioend_from_bio(bio); }
int rext3_iomap_swapfile_activate(struct swap_info_struct *swap, struct file *file, sector_t *span, const struct iomap_ops *ops) { return iomap_swapfile_activate(swap, file, span, ops); }
size_t rext3_copy_from_iter(void *to, size_t len, struct iov_iter *iter) { return copy_from_iter(to, len, iter); }
void rext3_flush_dcache_folio(struct folio *folio) { flush_dcache_folio(folio); }
size_t rext3_iov_iter_count(struct iov_iter *iter) { return iov_iter_count(iter); }
void rext3_iov_iter_truncate(struct iov_iter *iter, u64 count) { iov_iter_truncate(iter, count); }
void rext3_iov_iter_reexpand(struct iov_iter *iter, size_t count) { iov_iter_reexpand(iter, count); }
size_t rext3_copy_folio_from_iter_atomic(struct folio *folio, size_t offset, size_t len, struct iov_iter *iter) { return copy_folio_from_iter_atomic(folio, offset, len, iter); }
ssize_t rext3_generic_write_sync(struct kiocb *iocb, ssize_t count) { return generic_write_sync(iocb, count); }
struct file *rext3_fault_file(struct vm_fault *fault) { return fault->vma->vm_file; }
loff_t rext3_fault_position(struct vm_fault *fault) { return (loff_t)fault->pgoff << PAGE_SHIFT; }
void rext3_file_accessed(struct file *file) { file_accessed(file); }
vm_fault_t rext3_vmf_fs_error(int error) { return vmf_fs_error(error); }
