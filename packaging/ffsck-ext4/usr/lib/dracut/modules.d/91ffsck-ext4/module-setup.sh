#!/bin/bash
# dracut calls these functions. The rext3 module copies ffsck, and fs-lib keeps the links it finds.

check() {
    require_binaries ffsck
}

depends() {
    echo rext3
}

install() {
    for type in ext2 ext3 ext4; do
        ln -sf ../lib/rext3/boot-fsck "$initdir/usr/sbin/fsck.$type"
    done
}
