//! `extract` under fakeroot and pseudo, which keep owners and devices in a database of their own.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use rext3_lab::programs::{command, debugfs, mke2fs};

use crate::Desk;

const FILES: &str = "mkdir home
write /dev/null tool
ln tool home/again
sif tool links_count 2
mknod console c 5 1
mknod pipe p
symlink link tool
sif home uid 7
sif home mode 040500
sif tool uid 123
sif tool gid 456
sif tool mode 0104711
sif console gid 5
sif console mode 020620
sif pipe mode 010640
sif link uid 70000
ea_set tool trusted.note kept
";

const LOOK: &str = "cd out && stat -c '%n %A %u:%g %t,%T' console home home/again link pipe tool \
                    && tar --xattrs -cf - tool | grep -ao trusted.note=kept";

const SEEN: &str = "console crw--w---- 0:5 5,1
home dr-x------ 7:0 0,0
home/again -rws--x--x 123:456 0,0
link lrwxrwxrwx 70000:0 0,0
pipe prw-r----- 0:0 0,0
tool -rws--x--x 123:456 0,0
trusted.note=kept
";

#[test]
fn a_user_without_root_gets_faked_owners_devices_and_attributes() {
    let disk = debugfs(&mke2fs(8, &["-t", "ext3"]), FILES);
    for faker in ["fakeroot-sysv", "fakeroot-pseudo -s state"] {
        let desk = Desk::with(&disk);
        let demote = match rustix::process::geteuid().is_root() {
            true => "setpriv --reuid 65534 --regid 65534 --clear-groups",
            false => "",
        };
        fs::set_permissions(desk.path(""), fs::Permissions::from_mode(0o777)).unwrap();
        // That user may not be able to reach the build folder.
        let line = format!(r#"cp "$0" . && chmod a+rX * && {demote} {faker} sh -ec "$1""#);
        let script = format!("./rext3 extract --privileged image out >&2; {LOOK}");
        let output = command("sh")
            .current_dir(desk.path(""))
            .args(["-c", &line, env!("CARGO_BIN_EXE_rext3"), &script])
            .output()
            .unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), SEEN, "{output:?}");
        assert_ne!(desk.path("out/tool").metadata().unwrap().uid(), 123);
    }
}
