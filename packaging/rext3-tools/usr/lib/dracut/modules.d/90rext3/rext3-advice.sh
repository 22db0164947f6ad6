#!/bin/sh
# Under systemd, what boot-fsck said went to the journal. This repeats it at the emergency shell.

cat /run/rext3-advice 2>/dev/null
