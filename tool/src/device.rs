//! Opens the device that a command line names.

use std::path::Path;

use rext3_device::{Access, Caching, Device, locate};

use crate::Error;

/// `name` is a path, `LABEL=name` or `UUID=uuid`.
pub(crate) fn open(name: &Path, access: Access, caching: Caching) -> Result<Device, Error> {
    let path = locate(name.as_os_str()).map_err(|cause| Error::about(name, cause))?;
    Ok(Device::open(path, access, caching)?)
}
