//! Turns the ACLs of an archive into attributes that the kernel would accept.
//!
//! tar may give an ACL as text, with names for users and groups. Those are looked up in the
//! archive's own `/etc`, never in this machine's.

use std::collections::HashMap;

use rext3_format::{FileType, Mode};

use super::Node;
use super::pax::{Records, decimal};
use crate::tree::attributes::{ACCESS_ACL as ACCESS, Attributes};

const DEFAULT: &[u8] = b"system.posix_acl_default";
const VERSION: [u8; 4] = 2u32.to_le_bytes();
const NO_ID: u32 = u32::MAX;

/// In the order that an ACL must have.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tag {
    Owner = 0x01,
    User = 0x02,
    OwningGroup = 0x04,
    Group = 0x08,
    Mask = 0x10,
    Other = 0x20,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    tag: Tag,
    id: u32,
    permissions: u16,
}

/// A member's access ACL and its default ACL, if it has them as text.
#[derive(Debug, Default)]
pub(super) struct AclTexts([Option<Box<[u8]>>; 2]);

impl AclTexts {
    pub(super) fn of(pax: &Records) -> Self {
        Self(["SCHILY.acl.access", "SCHILY.acl.default"].map(|key| pax.get(key).map(Box::from)))
    }
}

/// The numbers of users or of groups, by name.
pub(super) struct Ids(HashMap<Vec<u8>, u32>);

impl Ids {
    /// From a `passwd` or a `group` file.
    pub(super) fn parse(text: &[u8]) -> Self {
        // The first line with a name is the one that counts.
        let lines = text.rsplit(|byte| *byte == b'\n').filter_map(|line| {
            let mut fields = line.split(|byte| *byte == b':');
            Some((
                fields.next()?.to_vec(),
                decimal(fields.nth(1)?)?.try_into().ok()?,
            ))
        });
        Self(lines.collect())
    }
}

/// Makes `node`'s ACLs valid attributes that agree with its mode, or leaves them out.
pub(super) fn settle(node: &mut Node, users: &Ids, groups: &Ids) {
    let AclTexts(texts) = std::mem::take(&mut node.acls);
    for (name, text) in [ACCESS, DEFAULT].into_iter().zip(texts) {
        let entries = match (node.attributes.values.remove(name), text) {
            (Some(value), _) => from_attribute(&value),
            (None, Some(text)) => from_text(&text, users, groups),
            (None, None) => continue,
        };
        let file_type = node.status.file_type;
        if let Some(entries) = entries.as_ref().filter(|_| name == ACCESS) {
            let group = entries.iter().find(|entry| entry.tag == Tag::OwningGroup);
            node.attributes.group_permissions = group.map(|entry| entry.permissions & 7);
        }
        let may_have =
            file_type == FileType::Directory || (name == ACCESS && file_type != FileType::Symlink);
        let Some((entries, permissions)) = entries.filter(|_| may_have).and_then(checked) else {
            node.attributes.lacks_some = true;
            continue;
        };
        if name == ACCESS {
            let special = node.status.mode.permissions() & !0o777;
            node.status.mode = Mode::new(file_type, special | permissions);
        }
        // Three entries say no more than the mode does.
        if name == DEFAULT || entries.len() > 3 {
            node.attributes.add(name, Some(&to_attribute(&entries)));
        }
    }
}

/// The entries in order, and the permissions that they give a mode, if they are a valid ACL.
fn checked(mut entries: Vec<Entry>) -> Option<(Vec<Entry>, u16)> {
    entries.sort();
    let of = |tag| {
        entries
            .iter()
            .find(|entry| entry.tag == tag)
            .map(|entry| entry.permissions)
    };
    let is_named = |entry: &Entry| matches!(entry.tag, Tag::User | Tag::Group);
    let is_valid = entries
        .windows(2)
        .all(|pair| (pair[0].tag, pair[0].id) != (pair[1].tag, pair[1].id))
        && entries
            .iter()
            .all(|entry| entry.permissions <= 7 && is_named(entry) == (entry.id != NO_ID))
        && (of(Tag::Mask).is_some() || !entries.iter().any(is_named));
    let group = of(Tag::Mask).unwrap_or(of(Tag::OwningGroup)?);
    let permissions = of(Tag::Owner)? << 6 | group << 3 | of(Tag::Other)?;
    is_valid.then_some((entries, permissions))
}

fn from_attribute(value: &[u8]) -> Option<Vec<Entry>> {
    let tags = [
        Tag::Owner,
        Tag::User,
        Tag::OwningGroup,
        Tag::Group,
        Tag::Mask,
        Tag::Other,
    ];
    let entry = |bytes: &[u8]| {
        let [tag, 0, permissions, 0, id @ ..] = <[u8; 8]>::try_from(bytes).ok()? else {
            return None;
        };
        let tag = tags.into_iter().find(|known| *known as u8 == tag)?;
        let id = match tag {
            Tag::User | Tag::Group => u32::from_le_bytes(id),
            _ => NO_ID,
        };
        Some(Entry {
            tag,
            id,
            permissions: permissions.into(),
        })
    };
    value.strip_prefix(&VERSION)?.chunks(8).map(entry).collect()
}

fn to_attribute(entries: &[Entry]) -> Vec<u8> {
    let mut value = VERSION.to_vec();
    for entry in entries {
        value.extend((entry.tag as u16).to_le_bytes());
        value.extend(entry.permissions.to_le_bytes());
        value.extend(entry.id.to_le_bytes());
    }
    value
}

/// Each entry is `TAG:NAME:rwx`, perhaps followed by `:ID` or by a comment. A name that is
/// not known gets no id, which makes the ACL invalid.
fn from_text(text: &[u8], users: &Ids, groups: &Ids) -> Option<Vec<Entry>> {
    if text.len() > Attributes::MOST_BYTES {
        return None;
    }
    let entry = |text: &[u8]| {
        let mut fields = text.split(|byte| *byte == b':');
        let (tag, name, letters) = (fields.next()?, fields.next()?, fields.next()?);
        let mut id = |ids: &Ids| match fields.next().and_then(decimal).or(decimal(name)) {
            Some(id) => id.try_into().unwrap_or(NO_ID),
            None => ids.0.get(name).copied().unwrap_or(NO_ID),
        };
        let (tag, id) = match (tag, name) {
            (b"user" | b"u", b"") => (Tag::Owner, NO_ID),
            (b"user" | b"u", _) => (Tag::User, id(users)),
            (b"group" | b"g", b"") => (Tag::OwningGroup, NO_ID),
            (b"group" | b"g", _) => (Tag::Group, id(groups)),
            (b"mask" | b"m", b"") => (Tag::Mask, NO_ID),
            (b"other" | b"o", b"") => (Tag::Other, NO_ID),
            _ => return None,
        };
        let permissions = letters.iter().try_fold(0, |bits, letter| match letter {
            b'r' => Some(bits | 4),
            b'w' => Some(bits | 2),
            b'x' => Some(bits | 1),
            b'-' => Some(bits),
            _ => None,
        })?;
        Some(Entry {
            tag,
            id,
            permissions,
        })
    };
    text.split(|byte| matches!(byte, b',' | b'\n'))
        .filter_map(|line| line.split(|byte| *byte == b'#').next())
        .map(<[u8]>::trim_ascii)
        .filter(|line| !line.is_empty())
        .map(entry)
        .collect()
}
