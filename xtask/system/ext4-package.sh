# In the chroot, with rext3-tools installed: who checks ext4, before, with and after ffsck-ext4.
checker_is() {
    for type in ext2 ext3 ext4; do
        expect 0 "^$1" "fsck.$type" -V
    done
}
initramfs_checker() {
    local folder
    folder=$(mktemp -d)
    unmkinitramfs /boot/initrd.img-* "$folder"
    readlink "$folder/usr/sbin/fsck.ext4"
}
# The root of a chroot has no device to tell its type by.
echo FSTYPE=ext4 >/etc/initramfs-tools/conf.d/fstype

# A stand-in for e2fsprogs that has its three links in the folder $1, and the same e2fsck.
cp /sbin/e2fsck /root/e2fsck
upgrade_e2fsprogs() {
    local root
    root=$(mktemp -d)
    install -D /root/e2fsck "$root/$1/e2fsck"
    for type in ext2 ext3 ext4; do
        ln -s e2fsck "$root/$1/fsck.$type"
    done
    install -d -m 755 "$root" "$root/DEBIAN"
    printf '%s\n' 'Package: e2fsprogs' "Version: $2" 'Architecture: all' 'Maintainer: none' \
        'Description: a stand-in' >"$root/DEBIAN/control"
    dpkg-deb --build "$root" /root/e2fsprogs.deb
    dpkg --no-triggers --install /root/e2fsprogs.deb
}

checker_is e2fsck
ls -l /usr/sbin/fsck.* --time-style=+ >/root/before

dpkg --install /root/ffsck-ext4.deb
checker_is ffsck
expect 0 '^e2fsck' e2fsck -V
expect 0 boot-fsck initramfs_checker
dpkg --no-triggers --install /root/ffsck-ext4.deb
checker_is ffsck

dpkg --remove ffsck-ext4
checker_is e2fsck
expect 0 e2fsck initramfs_checker
diff /root/before <(ls -l /usr/sbin/fsck.* --time-style=+)
diff /dev/null <(dpkg-divert --list ffsck-ext4; dpkg --verify e2fsprogs)

# An upgrade of e2fsprogs takes nothing back, not even the one that moves it into /usr.
dpkg --no-triggers --install /root/ffsck-ext4.deb
upgrade_e2fsprogs sbin 98
checker_is ffsck
upgrade_e2fsprogs usr/sbin 99
checker_is ffsck
dpkg --no-triggers --purge ffsck-ext4
checker_is e2fsck
diff /root/before <(ls -l /usr/sbin/fsck.* --time-style=+)
