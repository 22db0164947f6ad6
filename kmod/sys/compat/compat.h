/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The wrappers that differ from one kernel to another, with one signature for all. helpers.c
 * includes this file, and probes.mk sets the macros.
 */

#ifdef REXT3_HAS_FILE_KATTR
typedef struct file_kattr rext3_file_kattr;
#else
typedef struct fileattr rext3_file_kattr;
#endif

bool rext3_inode_is_new(struct inode *inode)
{
#ifdef REXT3_HAS_INODE_STATE_ACCESSORS
	return inode_state_read_once(inode) & I_NEW;
#else
	return READ_ONCE(inode->i_state) & I_NEW;
#endif
}

/* Returns the length of the ACL as an xattr, and writes that to `out` unless it is null. */
int rext3_posix_acl_to_xattr(const struct posix_acl *acl, void *out, size_t room)
{
#ifdef REXT3_HAS_ALLOCATED_ACL_XATTR
	size_t len = posix_acl_xattr_size(acl->a_count);
	void *value;

	if (!out)
		return len;
	if (len > room)
		return -ERANGE;
	value = posix_acl_to_xattr(&init_user_ns, acl, &len, GFP_KERNEL);
	if (!value)
		return -ENOMEM;
	memcpy(out, value, len);
	kfree(value);
	return len;
#else
	return posix_acl_to_xattr(&init_user_ns, acl, out, room);
#endif
}

/* The first and last byte that a commit must write. Returns false if there are none. */
bool rext3_jinode_dirty_range(struct jbd2_inode *jinode, loff_t *first, loff_t *last)
{
#ifdef REXT3_HAS_JINODE_DIRTY_RANGE
	return jbd2_jinode_get_dirty_range(jinode, first, last);
#else
	*first = READ_ONCE(jinode->i_dirty_start);
	*last = READ_ONCE(jinode->i_dirty_end);
	return true;
#endif
}

int rext3_iomap_read_folio(struct folio *folio, const struct iomap_ops *ops)
{
#ifdef REXT3_HAS_IOMAP_BIO_READ
	/* A failure shows in that the folio is unlocked and not up to date. */
	iomap_bio_read_folio(folio, ops);
	return 0;
#else
	return iomap_read_folio(folio, ops);
#endif
}

void rext3_iomap_readahead(struct readahead_control *control, const struct iomap_ops *ops)
{
#ifdef REXT3_HAS_IOMAP_BIO_READ
	iomap_bio_readahead(control, ops);
#else
	iomap_readahead(control, ops);
#endif
}

ssize_t rext3_iomap_file_buffered_write(struct kiocb *iocb, struct iov_iter *from, const struct iomap_ops *ops)
{
#ifdef REXT3_HAS_IOMAP_WRITE_OPS
	return iomap_file_buffered_write(iocb, from, ops, NULL, NULL);
#else
	return iomap_file_buffered_write(iocb, from, ops, NULL);
#endif
}

/* Writeback: `map` says where some bytes of a dirty folio lie, and iomap writes them there.
 * `end_io`, unless it is null, takes the place of iomap's own. */
typedef int (*rext3_map_blocks)(struct inode *inode, loff_t offset, unsigned int len, struct iomap *out);

struct rext3_writeback {
	struct iomap_writepage_ctx context;
	rext3_map_blocks map;
	bio_end_io_t *end_io;
};

#ifdef REXT3_HAS_IOMAP_WRITEBACK_RANGE
static ssize_t writeback_range(struct iomap_writepage_ctx *context, struct folio *folio, u64 offset, unsigned int len, u64 end)
{
	struct rext3_writeback *writeback = container_of(context, struct rext3_writeback, context);

	return writeback->map(context->inode, offset, len, &context->iomap) ?:
	       iomap_add_to_ioend(context, folio, offset, end, len);
}

static int writeback_submit(struct iomap_writepage_ctx *context, int error)
{
	struct rext3_writeback *writeback = container_of(context, struct rext3_writeback, context);
	struct iomap_ioend *ioend = context->wb_ctx;

	if (writeback->end_io)
		ioend->io_bio.bi_end_io = writeback->end_io;
	return iomap_ioend_writeback_submit(context, error);
}

int rext3_iomap_writepages(struct address_space *mapping, struct writeback_control *control, rext3_map_blocks map, bio_end_io_t *end_io)
{
	static const struct iomap_writeback_ops ops = {
		.writeback_range = writeback_range,
		.writeback_submit = writeback_submit,
	};
	struct rext3_writeback writeback = {
		.context = { .inode = mapping->host, .wbc = control, .ops = &ops },
		.map = map,
		.end_io = end_io,
	};

	return iomap_writepages(&writeback.context);
}
#else
static int map_blocks(struct iomap_writepage_ctx *context, struct inode *inode, loff_t offset, unsigned int len)
{
	return container_of(context, struct rext3_writeback, context)->map(inode, offset, len, &context->iomap);
}

/* This hook is not given the context, so the one `end_io` of the module waits for it here. */
static bio_end_io_t *own_end_io;

static int prepare_ioend(struct iomap_ioend *ioend, int error)
{
	ioend->io_bio.bi_end_io = READ_ONCE(own_end_io);
	return error;
}

int rext3_iomap_writepages(struct address_space *mapping, struct writeback_control *control, rext3_map_blocks map, bio_end_io_t *end_io)
{
	static const struct iomap_writeback_ops plain = { .map_blocks = map_blocks };
	static const struct iomap_writeback_ops hooked = { .map_blocks = map_blocks, .prepare_ioend = prepare_ioend };
	struct rext3_writeback writeback = { .map = map };

	if (end_io)
		WRITE_ONCE(own_end_io, end_io);
	return iomap_writepages(mapping, control, &writeback.context, end_io ? &hooked : &plain);
}
#endif
