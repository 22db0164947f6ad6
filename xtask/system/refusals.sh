# In the chroot, with the driver's source: what cannot build it gets one message, and no object.
cp -r /usr/src/rext3-* /root/source
cd /root/source

# refused PATTERN KDIR [SETTING...]
refused() {
    expect 2 "rext3: .*$1" make -C "$2" M="$PWD" "${@:3}"
    expect 0 '^1$' grep -vcE '^make|^warning: the compiler|^  (The kernel was|You are)' \
        <(make -C "$2" M="$PWD" "${@:3}" 2>&1)
    diff /dev/null <(find . -name '*.o')
}
stand_in() {
    printf '#!/bin/sh\necho "%s"\n' "$2" >"/root/$1"
    chmod +x "/root/$1"
}
stand_in rustc 'rustc 1.90.0'
stand_in bindgen 'bindgen 0.60.1'

refused 'this is Linux 6.1; only 6.12' /usr/src/linux-headers-6.1.*-amd64
refused 'without CONFIG_RUST' /usr/src/linux CONFIG_RUST=
refused 'without CONFIG_JBD2' /usr/src/linux CONFIG_JBD2=
refused 'not for x86-64' /usr/src/linux CONFIG_X86_64=
refused 'needs 1.85' /usr/src/linux CONFIG_RUSTC_VERSION=108400
refused 'but /root/rustc is rustc 1.90.0' /usr/src/linux RUSTC=/root/rustc
refused 'but absent is missing' /usr/src/linux RUSTC=absent
refused 'absent is missing; .* BINDGEN=' /usr/src/linux BINDGEN=absent
refused 'bindgen 0.60.1 is too old' /usr/src/linux BINDGEN=/root/bindgen

# As in a package of headers.
cp -rs /usr/src/linux/ /root/headers
rm -r /root/headers/rust
refused "lack the kernel's Rust crates" /root/headers

make -C /usr/src/linux M="$PWD" RUSTC=absent clean
