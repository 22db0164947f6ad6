//! What one boot of the guest is to do, and with which devices.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

pub(crate) const DEFAULT_MEMORY_MIB: u32 = 2048;

pub(crate) struct Job {
    /// What bash runs in the guest.
    pub(super) script: Vec<u8>,
    /// Whether the user's terminal is joined to the guest's.
    pub(super) interactive: bool,
    /// Raw images, which become `$DISK0`, `$DISK1` and so on.
    pub(crate) disks: Vec<PathBuf>,
    /// More of QEMU's `-drive` settings for every disk, each followed by a comma.
    pub(crate) drive_options: String,
    /// The folder that becomes `/share`.
    pub(crate) share: Option<PathBuf>,
    /// The file that gets QEMU's trace of disk requests.
    pub(crate) trace: Option<PathBuf>,
    /// How long the guest may run before it counts as hung.
    pub(crate) timeout: Option<Duration>,
    pub(crate) memory_mib: u32,
    /// Whether the guest has one processor, whose clock counts a nanosecond for each instruction.
    /// Its times and timers then depend little on the host's speed or load.
    pub(crate) counts_instructions: bool,
    /// More words for the kernel's command line.
    pub(crate) kernel_arguments: Vec<&'static str>,
    /// The initramfs of a system on the first disk, to boot in place of the machine's own. That
    /// system must run the job as `xtask/guest/init` does. Its console can be typed on.
    pub(crate) system: Option<PathBuf>,
    /// The disk whose boot loader starts that system. Without one, QEMU loads the kernel.
    pub(crate) boot_disk: Option<usize>,
    /// Whether the command's output becomes ours as it arrives, instead of being kept.
    pub(crate) relay_output: bool,
}

impl Job {
    /// Runs a bash script.
    pub(crate) fn script(script: impl Into<Vec<u8>>) -> Self {
        Self {
            script: script.into(),
            interactive: false,
            disks: Vec::new(),
            drive_options: String::new(),
            share: None,
            trace: None,
            timeout: Some(Duration::from_secs(900)),
            memory_mib: DEFAULT_MEMORY_MIB,
            counts_instructions: false,
            kernel_arguments: Vec::new(),
            system: None,
            boot_disk: None,
            relay_output: false,
        }
    }

    /// Runs a program with exactly these arguments; no shell interprets them.
    pub(crate) fn command(words: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let mut script = b"exec --".to_vec();
        for word in words {
            script.push(b' ');
            script.extend(quote(&word.into()));
        }
        Self::script(script)
    }

    /// Gives the user a shell on a terminal of this type and size.
    pub(crate) fn shell(terminal: &OsStr, rows: u16, columns: u16) -> Self {
        let rest = format!(
            "\nexec <>/dev/hvc0 >&0 2>&0\nstty rows {rows} cols {columns}\n\
             PS1='guest:\\w# ' exec setsid --ctty --wait bash --norc -i"
        );
        let script = [b"export TERM=", quote(terminal).as_slice(), rest.as_bytes()].concat();
        Self {
            interactive: true,
            timeout: None,
            ..Self::script(script)
        }
    }

    /// Only image files can be disks, so that a slip cannot hand the guest one of the host's.
    pub(super) fn check_paths(&self) -> Result<()> {
        for image in &self.disks {
            ensure!(
                image.is_file(),
                "the disk {} is not an image file; make one with `truncate -s 1G FILE`",
                image.display()
            );
        }
        if let Some(share) = &self.share {
            ensure!(
                share.is_dir(),
                "cannot share {}: it is not a folder",
                share.display()
            );
        }
        Ok(())
    }

    pub(crate) fn disk(mut self, image: impl Into<PathBuf>) -> Self {
        self.disks.push(image.into());
        self
    }

    pub(crate) fn share(self, folder: impl Into<PathBuf>) -> Self {
        Self {
            share: Some(folder.into()),
            ..self
        }
    }
}

fn quote(word: &OsStr) -> Vec<u8> {
    let pieces: Vec<_> = word.as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", pieces.join(br"'\''".as_slice()).as_slice(), b"'"].concat()
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn arguments_reach_the_command_byte_for_byte() {
        let awkward = OsStr::from_bytes(b"it's $HOME `id` \"a\\b\" *\n\xff");
        let job = Job::command([
            OsStr::new("printf"),
            OsStr::new("<%s>"),
            awkward,
            OsStr::new(""),
        ]);
        let output = Command::new("bash")
            .arg("-c")
            .arg(OsStr::from_bytes(&job.script))
            .output();
        assert_eq!(
            output.unwrap().stdout,
            [b"<", awkward.as_bytes(), b"><>"].concat()
        );
    }
}
