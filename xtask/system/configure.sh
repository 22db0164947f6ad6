# In the chroot: what an installer would set up, and the service that runs the job.
echo rext3-guest >/etc/hostname
echo RESUME=none >/etc/initramfs-tools/conf.d/resume
echo COMPRESSLEVEL=1 >/etc/initramfs-tools/conf.d/compress
cat >/etc/systemd/system/job.service <<END
[Unit]
After=multi-user.target

[Service]
ExecStart=/bin/bash /usr/local/lib/job

[Install]
WantedBy=multi-user.target
END
systemctl enable job.service
# Nobody logs in, and nothing may start by the clock.
systemctl mask getty.target timers.target

# update-initramfs renews only an initramfs that is there.
release=$(</etc/kernel-release)
depmod "$release"
touch "/boot/initrd.img-$release"
