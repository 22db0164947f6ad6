# In the booted system: moves /boot to a disk of its own, and installs GRUB there.
disk=/dev/disk/by-id/virtio-rext3-disk-3
echo 'type=linux, bootable' | sfdisk --quiet $disk
udevadm wait $disk-part1
mkfs.ext4 -q -L boot -d /boot $disk-part1
rm -r /boot/*
echo 'LABEL=boot /boot ext4 defaults 0 2' >>/etc/fstab
mount $disk-part1 /boot

# GRUB must find the root for itself.
cat >/etc/default/grub.d/guest.cfg <<END
GRUB_TERMINAL=serial
GRUB_SERIAL_COMMAND=serial
GRUB_TIMEOUT=0
GRUB_CMDLINE_LINUX="$(sed 's/ root=[^ ]*//' /proc/cmdline)"
END
grub-install $disk 2>&1

# A newer kernel for which the driver could not be built must not become the one that boots.
touch /boot/vmlinuz-99.0-amd64
update-grub 2>&1
expect 0 vmlinuz-99.0-amd64 cat /boot/grub/grub.cfg
