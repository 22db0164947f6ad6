# In the chroot, with rext3-dkms installed and rext3 as the root: a kernel arrives that has no driver
# yet. /var/cache/kernel has the packages of its image and its headers.
release=$(</etc/kernel-release)
image=/boot/initrd.img-$release

remove_kernel() {
    dpkg --purge --force-depends linux-{image,headers}-"$release"
    test ! -e "$image"
    test -z "$(find /usr/lib/modules -name 'rext3.ko*')"
}

# Its crates must be made, and the source is missing: the kernel is left without an initramfs.
remove_kernel
rm -r /var/cache/rext3-dkms
mv /usr/src/linux-source-*.tar.xz /tmp
expect 1 'run `apt-get install linux-source-[0-9.]+=' dpkg --install /var/cache/kernel/linux-{headers,image}-"$release"_*.deb
test ! -e "$image"

# With the source, the crates, the driver and the initramfs are made.
mv /tmp/linux-source-*.tar.xz /usr/src
dpkg --configure --pending
expect 0 'making the Rust crates' cat /var/lib/dkms/rext3/*/"$release"/*/log/make.log
/usr/lib/rext3-dkms/has-driver "$image"

# Headers that come after their kernel put the driver in its initramfs. The kept crates need no source.
remove_kernel
rm /usr/src/linux-source-*.tar.xz
expect 0 'has no rext3 module' dpkg --install /var/cache/kernel/linux-image-"$release"_*.deb
dpkg --install /var/cache/kernel/linux-headers-"$release"_*.deb
/usr/lib/rext3-dkms/has-driver "$image"
