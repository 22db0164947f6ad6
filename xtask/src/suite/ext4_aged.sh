# Ages, grows and crashes an ext4 volume under the kernel's driver, for each of $features.
set -eu -o pipefail

# One process makes every change, since starting one is slow in the guest.
cat >/tmp/age.pl <<'END'
use strict;
use IO::Handle;
my ($seed, $count, $crashes) = @ARGV;
srand $seed;
sub pick { $_[rand @_] }
sub name { sprintf '/mnt/d%d/%s', rand 4, 'n' x (1 + 40 * int rand 3) . int rand 15 }
mkdir "/mnt/d$_" for 0 .. 3;
my @held;
for (1 .. $count) {
    my ($path, $action) = (name, int rand 12);
    if ($action == 0) { unlink $path; next }
    if ($action == 1) { rename $path, name; next }
    if ($action == 2) { link $path, name; next }
    if ($action == 3) { symlink 't' x pick(5, 59, 60, 200), "$path.link"; mkdir "$path.dir"; next }
    open my $file, '+>>', $path or die "$path: $!";
    open $file, '+<', $path or die "$path: $!";
    my ($offset, $len) = (pick(0, 0, 50, 4096 * int rand 300), pick(10, 90, 3000, 40_000));
    if ($action == 4) { truncate $file, $offset }
    # fallocate(2): past the end with the size kept, or a hole.
    elsif ($action == 5) { syscall 285, fileno $file, pick(0, 1, 3), $offset, $len }
    # fsetxattr(2), which fails if there is no room.
    elsif ($action == 6) { my ($key, $value) = ('user.' . int rand 3, 'v' x pick(4, 300, 5000)); syscall 190, fileno $file, $key, $value, length $value, 0 }
    elsif ($action == 7 && $crashes) { syswrite $file, 'o' x $len; unlink $path; push @held, $file }
    else {
        for my $piece (0 .. pick(0, 0, 8)) {
            sysseek $file, $offset + $piece * 70_000, 0;
            syswrite $file, chr(65 + rand 26) x $len;
        }
        $file->sync if rand() < 0.3;
    }
}
if ($crashes) {
    open my $root, '<', '/mnt' or die $!;
    # EXT4_IOC_SHUTDOWN, with nothing more written.
    my $how = pack 'L', 2;
    ioctl $root, 0x8004587d, $how or die "shutdown: $!";
}
END

describe() {
    mount -t ext4 -o noatime "$1" /mnt
    (cd /mnt && find . ! -type d -printf '%p %i %y %n %s %l\n' -o -printf '%p %i %n\n' && find . -type f -exec cksum {} +) | sort
    umount /mnt
}

for feature in $features; do
    mke2fs -qF -t ext4 -b 4096 -g 2048 -I 256 -E lazy_itable_init=0 -O "$feature" "$DISK0" 32M 2>/dev/null
    mount -t ext4 "$DISK0" /mnt
    perl /tmp/age.pl "$seed" 300 0
    # Linux 6.12 can hang if it grows a volume during writeback, and cannot grow every kind at all.
    sync
    resize2fs -f "$DISK0" >/dev/null 2>&1 || echo "not grown: $feature"
    umount /mnt
    ffsck -fn "$DISK0"
    # The first check after a mount notes its time in the superblock.
    before=$(tail -c +2049 "$DISK0" | cksum)
    ffsck -fp "$DISK0"
    test "$(tail -c +2049 "$DISK0" | cksum)" = "$before"

    mount -t ext4 "$DISK0" /mnt
    perl /tmp/age.pl "$((seed + 1))" 200 1
    umount /mnt
    dd if="$DISK0" of="$DISK1" bs=1M oflag=direct status=none
    ffsck -fp "$DISK1"
    e2fsck -fn "$DISK1"
    describe "$DISK1" >/tmp/ours
    # Linux 6.12 fails to replay its own fast commits of this load, so there is nothing to compare with.
    if [[ $feature != fast_commit ]]; then
        describe "$DISK0" >/tmp/kernel
        diff /tmp/kernel /tmp/ours
    fi
    test "$(wc -l </tmp/ours)" -gt 100
    echo "passed: $feature"
done
