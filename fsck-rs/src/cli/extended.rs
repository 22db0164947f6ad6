//! e2fsck's extended options, and the two of them that act on a volume after its check.

use ffsck::inspect::{Flaw, Inspector};
use ffsck::{Check, Error};
use rext3_device::Device;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extended {
    JournalOnly,
    FragCheck,
    Discard,
    NoDiscard,
    BmapToExtent,
    FixesOnly,
    UnshareBlocks,
    CheckEncoding,
    /// It tunes e2fsck's insides, or asks for what ffsck does anyway.
    Ignored,
}

impl Extended {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        Ok(
            match text
                .split_once('=')
                .map_or((text, None), |(name, value)| (name, Some(value)))
            {
                ("journal_only", None) => Self::JournalOnly,
                ("fragcheck", None) => Self::FragCheck,
                ("discard", None) => Self::Discard,
                ("nodiscard", None) => Self::NoDiscard,
                ("bmap2extent", None) => Self::BmapToExtent,
                ("check_encoding", None) => Self::CheckEncoding,
                ("fixes_only", None) => Self::FixesOnly,
                ("unshare_blocks", None) => Self::UnshareBlocks,
                (
                    ""
                    | "optimize_extents"
                    | "no_optimize_extents"
                    | "inode_count_fullmap"
                    | "no_inode_count_fullmap",
                    None,
                )
                | ("ea_ver", Some("2")) => Self::Ignored,
                ("readahead_kb", Some(size)) if size.parse::<u64>().is_ok() => Self::Ignored,
                ("readahead_kb", _) => return Err("readahead_kb takes a number"),
                ("ea_ver", _) => return Err("only version 2 of the attribute blocks is known"),
                _ => {
                    return Err(
                        "the options are journal_only, fragcheck, discard, nodiscard, bmap2extent, fixes_only, unshare_blocks, \
                     check_encoding, and some that are ignored; see ffsck(8)",
                    );
                }
            },
        )
    }
}

/// Runs `look` on the volume as it is on `device`.
pub(crate) fn inspect<T>(
    device: &Device,
    look: impl FnOnce(&Inspector) -> Result<T, String>,
) -> Result<T, String> {
    let result = ffsck::view(device, Check::Never, None, |view, _| {
        look(&view.inspector().map_err(text)?)
    });
    result.map_err(|error: Error| error.to_string())?
}

fn text(flaw: Flaw) -> String {
    flaw.to_string()
}

/// Tells the device that the free blocks hold nothing. The bitmaps must just have been found right.
pub(crate) fn discard(device: &Device) -> Result<(), String> {
    inspect(device, |volume| {
        let geometry = volume.geometry();
        if geometry.has(rext3_format::Incompat::MMP) {
            return Err("the volume has `mmp`, and another host may have mounted it by now".into());
        }
        for group in geometry.groups() {
            for run in volume.free_in(group, geometry.blocks()).map_err(text)? {
                let bytes = geometry.byte_offset(run.start)..geometry.byte_offset(run.end);
                device.discard(bytes).map_err(|cause| cause.to_string())?;
            }
        }
        Ok(())
    })
}

/// Gives `say` a line for each place where a file does not go on in the next block.
pub(crate) fn report_fragments(device: &Device, say: &mut dyn FnMut(&str)) -> Result<(), String> {
    inspect(device, |volume| {
        for group in volume.geometry().groups() {
            for file in volume
                .files_in(group)
                .map_err(text)?
                .into_iter()
                .filter_map(|number| volume.file(number).ok())
            {
                for pair in volume
                    .blocks(&file)
                    .extents
                    .windows(2)
                    .filter(|pair| pair[0].blocks.end != pair[1].blocks.start)
                {
                    say(&format!(
                        "inode {}: block {} of the file is at {}, not at {}",
                        file.number, pair[1].first.0, pair[1].blocks.start, pair[0].blocks.end
                    ));
                }
            }
        }
        Ok(())
    })
}
