#!/bin/bash
# dracut calls these functions. fs-lib would copy fsck.rext3 as a link to ffsck, but comes later
# and keeps what it finds.

check() {
    require_binaries ffsck rext3 || return 1
    if [[ $hostonly || $mount_needs ]]; then
        [[ " ${host_fs_types[*]} " =~ \ (rext3|ext4dev)\  ]] || return 255
    fi
}

depends() {
    echo fs-lib udev-rules
}

installkernel() {
    if modinfo -k "$kernel" rext3 &>/dev/null; then
        hostonly='' instmods rext3
    else
        /usr/lib/rext3/lacks-driver "$kernel" lsinitrd "$outfile" || exit 1
    fi
}

install() {
    inst_multiple cat dd ffsck fsck rext3 /usr/lib/rext3/boot-fsck /usr/lib/udev/rext3_id \
        /usr/sbin/mount.ext4dev
    inst_rules 75-rext3.rules
    # fsck goes by blkid's name for the type, and systemd-fsck by udev's.
    for type in rext3 ext4dev; do
        ln -sf ../lib/rext3/boot-fsck "$initdir/usr/sbin/fsck.$type"
    done
    inst_hook emergency 90 "$moddir/rext3-advice.sh"
}
