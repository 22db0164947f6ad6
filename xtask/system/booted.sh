# The start of every script in the booted system: what must hold however the boot went.
[[ $(systemctl is-system-running --wait || true) =~ ^(running|degraded)$ ]]
# dracut's shell counts as a failed unit once it has been left.
systemctl --failed --plain --no-legend | sed /^emergency.service/d >/run/failed
diff /dev/null /run/failed
expect 0 "^$FORMAT +rw" findmnt --noheadings --output FSTYPE,OPTIONS /
expect 0 "^$FORMAT +rw" findmnt --noheadings --output FSTYPE,OPTIONS /srv

SPARE=$(readlink -e /dev/disk/by-id/virtio-rext3-disk-2)

# What systemd-fsck said of the second volume.
data_log() {
    journalctl --sync
    journalctl --boot --unit 'systemd-fsck@*'
}

# dpkg says what differs, but succeeds all the same.
verify_packages() {
    dpkg --verify "$@" >/run/differences
    diff /dev/null /run/differences
}
