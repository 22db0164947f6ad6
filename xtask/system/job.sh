# Runs the job in the booted system and powers off, with the files that xtask/guest/init describes.
for tag in job share; do
    mkdir /run/$tag
    mount -t 9p -o trans=virtio,version=9p2000.L $tag /run/$tag
done
: >/run/job/started
echo "The job has started." >/dev/console
bash /run/job/command >/run/job/stdout 2>/run/job/stderr
echo $? >/run/job/status
systemctl poweroff
