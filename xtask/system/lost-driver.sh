# In the chroot: the driver goes, as when DKMS cannot build it again.
release=$(</etc/kernel-release)
image=/boot/initrd.img-$release
rm "/usr/lib/modules/$release/updates/rext3.ko"
depmod "$release"
cp "$image" /root/before

expect 1 'has lost its rext3 module' update-initramfs -u
cmp "$image" /root/before
expect 1 'has lost its rext3 module' dracut --force "$image" "$release"
cmp "$image" /root/before
