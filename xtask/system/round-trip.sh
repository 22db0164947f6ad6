# In an empty folder, with the installed tools: format, damage, extract, repair, extract.
[[ -z $(ls -A) ]]
mkdir -p tree/folder
seq 900000 >tree/folder/large
echo small >tree/folder/the-name-to-damage
ln -s folder/large tree/link
mkfs-rext3 -q -d tree disk.img 256M
expect 0 ': clean' ffsck -fn disk.img

# One bit of a directory block, and all of the superblock and the descriptors.
name=$(grep -abo the-name-to-damage disk.img)
printf u | dd of=disk.img bs=1 seek="${name%%:*}" conv=notrunc status=none
dd if=/dev/zero of=disk.img bs=4096 count=2 conv=notrunc status=none
damaged=$(cksum <disk.img)
expect 4 DAMAGED ffsck -fn disk.img
rext3 extract disk.img before
[[ $(cksum <disk.img) = "$damaged" ]]

expect 1 REPAIRED ffsck -fy disk.img
expect 0 ': clean' ffsck -fn disk.img
rext3 extract disk.img after
for copy in before after; do
    diff -r --no-dereference --exclude lost+found tree $copy
done
