# In the chroot, with rext3-tools installed: its manual, its completions, and its removal.
page() { zcat "/usr/share/man/man8/$1.8.gz"; }
expect 0 'memory\\-limit' page fsck.rext3
expect 0 'root\\-directory' page mkfs.rext3
expect 0 'rext3\\-extract' page rext3
expect 0 'FOLDER' page rext3-extract

# What bash offers for the last of these words.
completed() {
    set +u
    . "/usr/share/bash-completion/completions/$1"
    local function
    function=$(complete -p "$1" | sed 's/.*-F \([^ ]*\).*/\1/')
    COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
    "$function" "$1" "${*: -1}" "${*: -2:1}"
    echo "${COMPREPLY[*]}"
}
expect 0 '^--preen$' completed ffsck --pre
expect 0 '^--region$' completed mkfs-rext3 --reg
expect 0 '^extract$' completed rext3 ext
expect 0 '^--json$' completed rext3 info --js

dpkg --purge rext3-tools
diff /dev/null <(find /etc /usr -name '*rext3*' -o -name '*ffsck*' -o -name '*ext4dev*')
