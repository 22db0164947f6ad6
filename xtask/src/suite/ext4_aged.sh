# Ages, grows and crashes an ext4 volume under the kernel's driver, for each of $features.
set -eu -o pipefail

# One process makes every change, since starting one is slow in the guest.
cat >/tmp/age.pl <<'END'
use strict;
use IO::Handle;
my ($feature, $seed, $count, $crashes) = @ARGV;
srand $seed;
sub pick { $_[rand @_] }
sub name { sprintf '/mnt/d%d/%s', rand 4, pick('n', 'N', "\xc3\x89") x (1 + 40 * int rand 3) . int rand 8 }
sub control { open my $file, '<', $_[0] or die "$_[0]: $!"; ioctl $file, $_[1], $_[2] or die "$_[0]: $!" }
my @new = grep { mkdir "/mnt/d$_" } 0 .. 3;
if ($feature =~ /encrypt/) {
    # FS_IOC_ADD_ENCRYPTION_KEY, FS_IOC_SETFLAGS and FS_IOC_SET_ENCRYPTION_POLICY.
    my $key = pack 'L x36 L x36 a64', 2, 64, 'key' x 22;
    control '/mnt', 0xc0506617, $key;
    control "/mnt/d$_", 0x40086602, my $flags = pack 'Q', 0x40080000 for grep { $_ & 2 } @new;
    control "/mnt/d$_", 0x800c6613, my $policy = pack 'C3 x5 a16', 2, 1, 4, substr $key, 8 for grep { $_ & 1 } @new;
}
if ($feature =~ /project/) { system('chattr', '+P', '-p', $_, "/mnt/d$_") == 0 or die for @new }
for my $path ($feature =~ /verity/ && $count ? map { "/mnt/d$_/sealed$seed" } 0 .. 3 : ()) {
    open my $file, '>', $path or die "$path: $!";
    syswrite $file, 's' x pick(10, 600_000);
    close $file;
    # FS_IOC_ENABLE_VERITY
    control $path, 0x40806685, my $how = pack 'L3 x116', 1, 1, 4096;
}
# Enough names to make each directory an index. With small blocks, one gets a second level.
for my $folder (@new) {
    my @names = map { "/mnt/d$folder/" . 'w' x 200 . $_ } 0 .. ($feature eq 'large_dir' && !$folder ? 700 : 30);
    open my $file, '>', $names[0] or die "$names[0]: $!";
    link $names[0], $_ or die "$_: $!" for @names[1 .. $#names];
    unlink grep { rand() < 0.3 } @names;
}
my @held;
for (1 .. $count) {
    my ($path, $action) = (name, $ENV{GENTLY} ? pick(0, 2, 8, 8) : int rand 12);
    if ($action == 0) { unlink $path; next }
    if ($action == 1) { rename $path, name; next }
    if ($action == 2) { link $path, name; next }
    if ($action == 3) { symlink 't' x pick(5, 59, 60, 200), "$path.link"; mkdir "$path.dir"; next }
    open my $file, '+>>', $path or die "$path: $!";
    open $file, '+<', $path or die "$path: $!";
    chown pick(0, 7, 70_000), pick(0, 8), $file if $feature =~ /quota/;
    my ($offset, $len) = (pick(0, 0, 50, 4096 * int rand 300), pick(10, 90, 3000, 40_000));
    if ($action == 4) { truncate $file, $offset }
    # fallocate(2): past the end with the size kept, or a hole.
    elsif ($action == 5) { syscall 285, fileno $file, pick(0, 1, 3), $offset, $len }
    # fsetxattr(2), which fails if there is no room.
    elsif ($action == 6) { my ($key, $value) = ('user.' . int rand 3, 'v' x pick(4, 300, 5000)); syscall 190, fileno $file, $key, $value, length $value, 0 }
    elsif ($action == 7 && $crashes) { syswrite $file, 'o' x $len; unlink $path; push @held, $file }
    else {
        for my $piece (0 .. ($ENV{GENTLY} ? 0 : pick(0, 0, 8))) {
            sysseek $file, $offset + $piece * 70_000, 0;
            syswrite $file, chr(65 + rand 26) x $len;
        }
        $file->sync if rand() < 0.3;
    }
}
if ($crashes) {
    # EXT4_IOC_SHUTDOWN, with nothing more written.
    control '/mnt', 0x8004587d, my $how = pack 'L', 2;
}
END

describe() {
    mount -t ext4 -o noatime "$1" /mnt
    perl /tmp/age.pl "$feature" 0 0 0
    (cd /mnt && find . ! -type d -printf '%p %i %y %n %s %l\n' -o -printf '%p %i %n\n' && find . -type f -exec cksum {} +) | sort
    umount /mnt
}

# Cuts off a load of $1 operations, and has ffsck recover a copy.
crash() {
    mount -t ext4 "$DISK0" /mnt
    perl /tmp/age.pl "$feature" "$((seed + $1))" "$1" 1
    umount /mnt
    dd if="$DISK0" of="$DISK1" bs=1M oflag=direct status=none
    ffsck -fp "$DISK1" | tee /tmp/said
    e2fsck -fn "$DISK1"
    describe "$DISK1" >/tmp/ours
    test "$(wc -l </tmp/ours)" -gt 100
}

compare() {
    describe "$DISK0" >/tmp/kernel
    diff /tmp/kernel /tmp/ours
}

for feature in $features; do
    sizes='-b 4096 -g 2048'
    [[ $feature != large_dir ]] || sizes='-b 1024'
    mke2fs -qF -t ext4 $sizes -I 256 -E lazy_itable_init=0 -O "$feature" "$DISK0" 32M 2>/dev/null
    mount -t ext4 "$DISK0" /mnt
    perl /tmp/age.pl "$feature" "$seed" 300 0
    # Linux 6.12 can hang if it grows a volume during writeback, and cannot grow every kind at all.
    sync
    resize2fs -f "$DISK0" >/dev/null 2>&1 || echo "not grown: $feature"
    umount /mnt
    ffsck -fn "$DISK0"
    # The first check after a mount notes its time in the superblock.
    before=$(tail -c +2049 "$DISK0" | cksum)
    ffsck -fp "$DISK0"
    test "$(tail -c +2049 "$DISK0" | cksum)" = "$before"

    if [[ $feature == fast_commit ]]; then
        # Linux 6.12 fails to replay its own fast commits of the full load, so only e2fsck judges that.
        GENTLY=1 crash 40
        grep 'fast commit' /tmp/said
        compare
        # Go on from the copy that e2fsck has passed. The kernel's replay may have left a wrong count.
        dd if="$DISK1" of="$DISK0" bs=1M oflag=direct status=none
        crash 200
    else
        crash 200
        compare
    fi
    echo "passed: $feature"
done
