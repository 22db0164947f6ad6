# The start of every script of `cargo xtask system`.
set -Eeuo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR

# expect STATUS PATTERN COMMAND...: it must exit so, and print something that matches.
expect() {
    local output status=0
    output=$("${@:3}" 2>&1) || status=$?
    if [[ $status != "$1" ]] || ! grep -Eq -- "$2" <<<"$output"; then
        printf '%s\n' "${*:3}: expected status $1 and /$2/, but got $status:" "$output" >&2
        exit 1
    fi
}
