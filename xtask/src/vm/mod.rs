//! The QEMU guest. A [`Machine`] is a kernel with its root file system, a [`Job`] is what one boot
//! of it does, and a [`Guest`] is that boot while it lasts.

pub(crate) mod command;
mod console;
mod guest;
mod initramfs;
mod job;
mod qemu;

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};

pub(crate) use self::guest::{Finished, Guest, TimedOut};
pub(crate) use self::job::Job;
use self::qemu::Accelerator;
use crate::build::kernel::{Flavour, Kernel};
use crate::build::module;
use crate::cache::Cache;
use crate::checkout::{Checkout, Scratch};

/// The product's programs, which every guest has on its PATH.
pub(crate) const TOOLS: [&str; 3] = ["ffsck", "mkfs-rext3", "rext3"];

/// Under a KVM that works, the whole trial takes a few seconds at most.
const KVM_TRIAL_LIMIT: Duration = Duration::from_secs(10);

pub(crate) struct Machine {
    checkout: Checkout,
    flavour: Flavour,
    kernel: Kernel,
    initramfs: PathBuf,
    accelerator: Accelerator,
    _files: Scratch,
}

impl Machine {
    /// Builds whatever is out of date. The guest gets `programs`, and a later build does not
    /// change the ones that it has.
    pub(crate) fn prepare(
        checkout: &Checkout,
        flavour: Flavour,
        programs: &[&str],
    ) -> Result<Self> {
        let cache = Cache::open()?;
        let kernel = Kernel::ensure(&cache, checkout, flavour)?;
        let module = module::build(checkout, &kernel)?;
        checkout.build_programs(programs)?;
        let programs: Vec<_> = programs.iter().map(|name| checkout.program(name)).collect();
        let files = checkout.scratch()?;
        let mut machine = Self {
            checkout: checkout.clone(),
            flavour,
            initramfs: initramfs::pack(&files, &kernel, &module, &programs)?,
            kernel,
            accelerator: Accelerator::Kvm,
            _files: files,
        };
        if !machine.may_use_kvm(&cache)? {
            machine.accelerator = Accelerator::Emulation;
        }
        Ok(machine)
    }

    pub(crate) fn checkout(&self) -> &Checkout {
        &self.checkout
    }

    pub(crate) fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    pub(crate) fn flavour(&self) -> Flavour {
        self.flavour
    }

    pub(crate) fn boot(&self, job: &Job) -> Result<Guest> {
        Guest::boot(self, job)
    }

    pub(crate) fn run(&self, job: &Job) -> Result<Finished> {
        self.boot(job)?.finish()
    }

    /// A KVM device can exist and yet hang the guest, so it must first pass a trial boot. The
    /// verdict stands until the host restarts.
    fn may_use_kvm(&self, cache: &Cache) -> Result<bool> {
        match std::env::var("REXT3_ACCEL").unwrap_or_default().as_str() {
            "" => {}
            "kvm" => return Ok(true),
            "tcg" => return Ok(false),
            other => bail!("REXT3_ACCEL is {other:?}; it must be kvm or tcg"),
        }
        if File::options()
            .read(true)
            .write(true)
            .open("/dev/kvm")
            .is_err()
        {
            return Ok(false);
        }
        let host_boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        let verdict = cache.entry(&format!("kvm-{}", host_boot.trim()), |folder| {
            eprintln!("xtask: trying whether KVM works here");
            let mut trial = Job::command(["true"]);
            trial.timeout = Some(KVM_TRIAL_LIMIT);
            match self.run(&trial).and_then(Finished::success) {
                Ok(_) => fs::write(folder.join("works"), "")?,
                Err(error) => {
                    eprintln!("xtask: it does not, so the guest will be emulated");
                    fs::write(folder.join("fails"), format!("{error:#}\n"))?;
                }
            }
            Ok(())
        })?;
        Ok(verdict.join("works").exists())
    }
}
