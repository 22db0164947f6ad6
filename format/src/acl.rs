//! POSIX ACLs as attribute values: the short form on disk, and the form of `getxattr(2)`.
//!
//! Both are a version word and then entries of a tag, permissions and an id. On disk, the entries
//! that name no user or group leave the id out.

use crate::field::Field;

const DISK_VERSION: u32 = 1;
const USER_VERSION: u32 = 2;
const NO_ID: [u8; 4] = [0xff; 4];

/// The most bytes that [`to_user`] can make of `disk_len`.
pub const fn max_user_len(disk_len: usize) -> usize {
    disk_len.saturating_mul(2)
}

/// Writes the disk's form of the ACL `user` to `out`, which must be as long. `None` if it is bad.
pub fn to_disk<'a>(user: &[u8], out: &'a mut [u8]) -> Option<&'a [u8]> {
    convert(user, USER_VERSION, out, DISK_VERSION)
}

/// Writes the user's form of the ACL `disk` to `out`. `None` if it is bad.
pub fn to_user<'a>(disk: &[u8], out: &'a mut [u8]) -> Option<&'a [u8]> {
    convert(disk, DISK_VERSION, out, USER_VERSION)
}

fn convert<'a>(input: &[u8], from: u32, out: &'a mut [u8], to: u32) -> Option<&'a [u8]> {
    let mut len = 0usize;
    let mut push = |word: [u8; 4]| {
        *out.get_mut(len..)?.first_chunk_mut()? = word;
        len = len.saturating_add(4);
        Some(())
    };
    let mut words = input.chunks(4).map(|word| <[u8; 4]>::try_from(word).ok());
    words
        .next()?
        .filter(|version| *version == from.to_le_bytes())?;
    push(to.to_le_bytes())?;
    while let Some(head) = words.next() {
        let head = head?;
        let is_named = match u16::get(&head, 0) {
            0x02 | 0x08 => true,
            0x01 | 0x04 | 0x10 | 0x20 => false,
            _ => return None,
        };
        let id = if is_named || from == USER_VERSION {
            words.next()??
        } else {
            NO_ID
        };
        push(head)?;
        if is_named || to == USER_VERSION {
            push(id)?;
        }
    }
    out.get(..len)
}
