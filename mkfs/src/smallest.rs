//! Finds the smallest volume that holds a tree.
//!
//! How many blocks a tree takes depends on where its holes lie, how its attributes pack, and how
//! the hash splits its directories, but not on the volume's size. So the copy is rehearsed once, on
//! a roomy volume with the real seed and no file contents, and the blocks that it used are counted.

use rext3_format::InodeNr;

use crate::layout::BLOCK;
use crate::rehearsal::rehearse;
use crate::seed::Seed;
use crate::settings::Settings;
use crate::tree::Needs;
use crate::{Error, Inodes, Layout, LayoutError, Options, Tree};

/// The smallest layout with these `options` that holds `tree`, and the seed with which it does.
pub fn smallest(
    options: &Options,
    tree: Option<&Tree>,
    settings: &Settings,
) -> Result<(Layout, Seed), Error> {
    let empty = holding(Needs::default(), options)?;
    let Some(tree) = tree else {
        return Seed::new(&empty, None, settings).map(|seed| (empty, seed));
    };
    let least = tree.least_needs(&empty, settings)?;
    let seed = Seed::new(&holding(least, options)?, Some(tree), settings)?;
    let (mut room, roomy) = (
        least,
        Options {
            features: options.features.clone(),
            ..Options::default()
        },
    );
    let blocks = loop {
        room.blocks += room.blocks / 4 + 1024;
        match rehearse(&holding(room, &roomy)?, tree, settings, seed) {
            // Files that were added since they were counted need inodes too.
            Err(Error::Full(_)) => room.inodes += room.inodes / 4 + 16,
            blocks => break blocks?,
        }
    };
    let layout = holding(Needs { blocks, ..least }, options)?;
    tree.check(&layout, settings)?;
    Ok((layout, seed))
}

/// The first layout with room for `needs`. If `-N` allows too few inodes, so does the layout.
fn holding(needs: Needs, options: &Options) -> Result<Layout, LayoutError> {
    let inodes = needs.inodes + u64::from(InodeNr::FIRST_ORDINARY.0);
    let with_more_inodes = Options {
        inodes: Inodes::AtLeast(inodes),
        ..options.clone()
    };
    let for_journal = options.journal.map_or(0, |size| size.0.saturating_mul(2));
    let mut size =
        (Layout::MIN_SIZE.0.max(for_journal).min(Layout::MAX_SIZE.0)).next_multiple_of(BLOCK);
    loop {
        let mut planned = Layout::new(size, options);
        let lacks_inodes = planned
            .as_ref()
            .is_ok_and(|layout| layout.free_inodes() < needs.inodes);
        if lacks_inodes && options.inodes == Inodes::Automatic {
            planned = Layout::new(size, &with_more_inodes);
        }
        // Inode counts are rounded in each group, so room for them is sought in small steps.
        let step = (size / BLOCK) >> 10;
        let lacking = match planned {
            Ok(_) if lacks_inodes && matches!(options.inodes, Inodes::OnePer(_)) => step,
            Ok(layout) if layout.free_blocks() >= needs.blocks => return Ok(layout),
            // A block more of size is at most a block more of room.
            Ok(layout) => needs.blocks - layout.free_blocks(),
            Err(LayoutError::TooManyInodes(_)) if size < Layout::MAX_SIZE.0 / 2 => step,
            Err(error) => return Err(error),
        };
        size = size.saturating_add(lacking.saturating_mul(BLOCK));
    }
}
