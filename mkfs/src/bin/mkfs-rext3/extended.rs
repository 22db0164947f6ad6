//! The extended options of `-E`, as mke2fs spells them.

use mkfs_rext3::Size;
use mkfs_rext3::command::Ownership;
use rext3_device::Place;
use rustix::process::{getgid, getuid};

use crate::arguments::volume_size;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extended {
    Offset(u64),
    Discard(bool),
    LazyItableInit(bool),
    LazyJournalInit(bool),
    AssumeStoragePrezeroed(bool),
    NoCopyXattrs,
    RootOwner(Ownership),
    RootPerms(u16),
    Resize(Size),
    /// A hint that rext3 has no use for, or a wish for what it does anyway.
    NoEffect,
}

pub(crate) fn parse(text: &str) -> Result<Extended, String> {
    let (name, value) = match text.split_once('=') {
        Some((name, value)) => (name, Some(value)),
        None => (text, None),
    };
    let switch = || match value {
        None | Some("1") => Ok(true),
        Some("0") => Ok(false),
        Some(_) => Err("expected 0 or 1"),
    };
    let needed = || value.ok_or(format!("expected {name}=VALUE"));
    Ok(match name {
        "discard" | "nodiscard" | "no_copy_xattrs" | "test_fs" if value.is_some() => {
            return Err(format!("{name} takes no value"));
        }
        "discard" => Extended::Discard(true),
        "nodiscard" => Extended::Discard(false),
        "no_copy_xattrs" => Extended::NoCopyXattrs,
        "offset" => Extended::Offset(Place::parse_offset(needed()?).map_err(|e| e.to_string())?),
        "resize" => Extended::Resize(volume_size(needed()?).map_err(|e| e.to_string())?),
        "lazy_itable_init" => Extended::LazyItableInit(switch()?),
        "lazy_journal_init" => Extended::LazyJournalInit(switch()?),
        "assume_storage_prezeroed" => Extended::AssumeStoragePrezeroed(switch()?),
        "root_owner" => Extended::RootOwner(owner(value).ok_or("expected UID:GID, as numbers")?),
        "root_perms" => {
            let permissions = u16::from_str_radix(needed()?, 8).ok();
            let permissions = permissions.filter(|permissions| *permissions <= 0o7777);
            Extended::RootPerms(permissions.ok_or("expected permissions in octal, such as 755")?)
        }
        "stride" | "stripe_width" | "stripe-width" | "num_backup_sb" => {
            needed()?.parse::<u32>().map_err(|_| "expected a number")?;
            Extended::NoEffect
        }
        // A given seed could not tell this volume's blocks from an earlier one's.
        "hash_seed" => {
            uuid::Uuid::try_parse(needed()?).map_err(|_| "expected a UUID")?;
            Extended::NoEffect
        }
        "packed_meta_blocks" => switch().map(|_| Extended::NoEffect)?,
        "test_fs" | "" => Extended::NoEffect,
        _ => return Err("rext3 has no such extended option; --help lists them".into()),
    })
}

fn owner(value: Option<&str>) -> Option<Ownership> {
    let (uid, gid) = match value {
        Some(text) => {
            let (uid, gid) = text.split_once(':')?;
            (uid.parse().ok()?, gid.parse().ok()?)
        }
        None => (getuid().as_raw(), getgid().as_raw()),
    };
    // To the kernel, an id of all ones is no id.
    (uid != u32::MAX && gid != u32::MAX).then_some(Ownership { uid, gid })
}
