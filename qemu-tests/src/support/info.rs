//! What `rext3 info` says of a volume.

use serde_json::Value;

use super::programs::run;
use super::volume::Volume;

pub(crate) struct Info {
    pub(crate) zones: u64,
    /// Indirect, directory and long-symlink blocks.
    pub(crate) metadata_inside_regions: u64,
    pub(crate) metadata_outside_regions: u64,
}

impl Info {
    pub(crate) fn of(volume: &Volume) -> Self {
        let json: Value =
            serde_json::from_str(&run(&["rext3", "info", "--json", &volume.device])).unwrap();
        let number = |path| {
            json.pointer(path)
                .and_then(Value::as_u64)
                .unwrap_or_else(|| panic!("no {path} in {json}"))
        };
        Self {
            zones: number("/geometry/zones"),
            metadata_inside_regions: number("/placement/metadata/inside"),
            metadata_outside_regions: number("/placement/metadata/outside"),
        }
    }
}
