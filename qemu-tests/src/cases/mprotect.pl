# mprotect.pl PATH GROWTH: stores to a page of a large folio that was past the end of the file when
# the folio took its write fault. Rust could make these calls only with `unsafe`.
use strict;
my ($path, $growth) = @ARGV;
my ($page, $len) = (4096, 256 << 10);
my ($pread, $pwrite, $mmap, $mprotect, $mremap) = (17, 18, 9, 10, 25);
sub call { my ($number, @rest) = @_; my $result = syscall $number, @rest; $result != -1 or die "a system call failed: $!"; $result }

# The kernel's copies to and from a mapping take the faults that a program's own would take.
open my $spare, '+>', undef or die $!;
sub load { call $pwrite, fileno $spare, $_[0], 1, 0 }
sub store {
    my ($address, $text) = @_;
    call $pwrite, fileno $spare, $text, length $text, 0;
    call $pread, fileno $spare, $address, length $text, 0;
}

# A dirty folio is not split when the file is cut.
open my $file, '+>', $path or die $!;
syswrite $file, 'x' x $len or die $!;
truncate $file, $page or die $!;
my $first = call $mmap, 0, $len, 3, 1, fileno $file, 0;
store $first, 'first';
if ($growth eq 'truncate') { truncate $file, $len or die $! }
else { call $pwrite, fileno $file, my $byte = 'z', 1, 2 * $len }
load $first + $page;

# Moving the mapping makes its pages' soft-dirty bits agree, so that mprotect takes them as one run.
my $moved = call $mmap, 0, $len, 0, 0x22, -1, 0;
call $mremap, $first, $len, $len, 3, $moved;
call $mprotect, $moved, $len, $_ for 1, 3;
store $moved + $page, 'second';
