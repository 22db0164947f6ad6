//! A security module's labels. xtask boots the guest for these cases with Smack on.

use crate::support::files::xattrs;
use crate::support::guest;
use crate::support::programs::run;
use crate::support::volume::Volume;

cases![new_files_of_every_type_keep_their_makers_label];

fn new_files_of_every_type_keep_their_makers_label(volume: &mut Volume) {
    guest::require("CONFIG_SECURITY_SMACK");
    // The second is too long for the inode.
    let labels = ["Short".to_owned(), "L".repeat(200)];
    let script = "printf $1 >/proc/self/attr/current; mkdir $0/$1; cd $0/$1
        touch file; ln -s file link; mkfifo pipe";
    for label in &labels {
        run(&["bash", "-ec", script, volume.root_name(), label]);
    }
    volume.cycle();
    for label in &labels {
        for name in [".", "file", "link", "pipe"] {
            let found = &xattrs(volume.path(label).join(name))["security.SMACK64"];
            assert_eq!(found, label.as_bytes(), "{name}");
        }
    }
}
