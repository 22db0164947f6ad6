//! The things that a repair takes from the machine and not from the volume.

use std::time::{SystemTime, UNIX_EPOCH};

/// Seconds since 1970.
pub(crate) fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_secs())
}

/// Bytes that no earlier run had. They need not be secret, and must not wait for entropy at boot,
/// which is also what the standard library promises of its hash keys.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    use std::hash::{BuildHasher, RandomState};
    let keys = RandomState::new();
    std::array::from_fn(|index| keys.hash_one((index, SystemTime::now())).to_le_bytes()[0])
}

/// The machine's name, cut or padded with zeros to `N` bytes.
pub(crate) fn host_name<const N: usize>() -> [u8; N] {
    let names = rustix::system::uname();
    std::array::from_fn(|index| names.nodename().to_bytes().get(index).copied().unwrap_or(0))
}
