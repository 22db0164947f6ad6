//! Everything that is built before a guest can boot, in order: Debian's packages, the kernel's
//! toolchain, the kernel, and the driver.

pub(crate) mod crates;
pub(crate) mod host;
pub(crate) mod kernel;
pub(crate) mod module;
pub(crate) mod packages;
mod recipe;
pub(crate) mod stock;
pub(crate) mod toolchain;
