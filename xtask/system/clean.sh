# In the booted system: both volumes were looked at, and an administrator's habits work.
expect 0 'marked clean' cat /run/initramfs/fsck.log
expect 0 'marked clean' data_log

dpkg --install /var/cache/spare/*.deb >/dev/null
sync
echo 3 >/proc/sys/vm/drop_caches
verify_packages

listed_type() {
    udevadm trigger --settle "$SPARE"
    lsblk --fs --noheadings --output FSTYPE,LABEL "$SPARE"
}
mounted_type() {
    mount "$@" /mnt && findmnt --noheadings --output FSTYPE,OPTIONS /mnt && umount /mnt
}

expect 0 spare mkfs -t rext3 -L spare "$SPARE"
expect 0 '^rext3 +spare' listed_type
expect 0 '^rext3 +rw' mounted_type "$SPARE"
expect 0 '^rext3 +ro,noatime' mounted_type -o ro,noatime LABEL=spare
expect 0 '^rext3 +rw' mounted_type -t rext3 "$SPARE"
expect 0 ': clean' fsck -fn "$SPARE"
expect 0 ': clean' fsck -t rext3 -fp "$SPARE"
expect 0 'fsck.rext3' fsck -N /srv
mkfs.rext3 -q /root/image 16M
expect 0 '^rext3 +rw' mounted_type /root/image

# ext4 is left to its own tools, with the flag that rext3 borrows or without it.
mkfs.ext4 -qF -L other "$SPARE"
expect 0 '^ext4 +other' listed_type
expect 0 '^ext4 ' mounted_type "$SPARE"
expect 0 'e2fsck' fsck -fn "$SPARE"
tune2fs -E test_fs "$SPARE" >/dev/null
expect 0 '^ext4dev +other' listed_type
expect 0 '^ext4 ' mounted_type "$SPARE"
