//! QEMU's command line, and the kernel's.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use super::{Job, Machine};
use crate::build::kernel::Flavour;
use crate::process::{Run, command, read_lossy};

#[derive(Clone, Copy)]
pub(super) enum Accelerator {
    Kvm,
    Emulation,
}

/// A guest with less than this is meant to run out.
const SCARCE_MEMORY_MIB: u32 = 256;

const KERNEL_ARGUMENTS: &[&str] = &[
    "console=ttyS0 loglevel=4 printk.devkmsg=on",
    // The guest tests look for this before they touch anything.
    "rext3_guest=1",
    // A fatal fault lists the CPUs' stacks and the blocked tasks.
    "oops=panic panic_print=0xc0",
    // The host sends an NMI to a hung guest, to get the same listing.
    "unknown_nmi_panic",
    // A busy host can stall a virtual CPU for a long time through no fault of the guest's.
    "rcupdate.rcu_cpu_stall_timeout=120 no_timer_check tsc=reliable",
];

/// The command that boots `job`. `folder` takes the console's log, and holds the job's files.
pub(super) fn boot_command(machine: &Machine, job: &Job, folder: &Path) -> Result<Command> {
    // The kernel kills QEMU when the thread that started it ends, however that happens.
    let mut qemu = command("setpriv");
    qemu.args(["--pdeathsig", "KILL", "qemu-system-x86_64"]);
    qemu.args([
        "-nodefaults",
        "-no-user-config",
        "-no-reboot",
        "-display",
        "none",
        "-nic",
        "none",
    ]);
    qemu.args(processor_options(machine, job).split(' '));
    // The default machine computes its interrupt routes in ACPI code, for seconds under emulation.
    qemu.args(["-machine", "q35,sata=off,smbus=off"]);
    qemu.args(["-m", &job.memory_mib.to_string()]);
    if job.boot_disk.is_none() {
        qemu.arg("-kernel")
            .arg(machine.kernel.boot_image())
            .arg("-initrd")
            .arg(job.system.as_ref().unwrap_or(&machine.initramfs));
        qemu.arg("-append").arg(kernel_arguments(machine, job));
    }
    qemu.arg("-chardev").arg(console(job, folder)?);
    qemu.args(["-serial", "chardev:console"]);

    export(&mut qemu, "usr", Path::new("/usr"), "readonly=on,")?;
    export(&mut qemu, "job", &folder.join("job"), "")?;
    if let Some(stock) = machine.kernel.stock() {
        export(&mut qemu, "stock", &stock.root.join("usr"), "readonly=on,")?;
    }
    if let Some(share) = &job.share {
        export(&mut qemu, "share", share, "")?;
    }
    for (index, image) in job.disks.iter().enumerate() {
        attach(&mut qemu, index, image, job)?;
    }
    if let Some(trace) = &job.trace {
        std::fs::write(trace, "").with_context(|| format!("cannot write {}", trace.display()))?;
        qemu.args(["-trace", "virtio_blk_handle_*", "-D"])
            .arg(trace);
    }

    if job.interactive {
        qemu.args([
            "-chardev",
            "stdio,id=terminal,signal=off",
            "-device",
            "virtio-serial-pci",
        ]);
        qemu.args(["-device", "virtconsole,chardev=terminal"])
            .stdin(Stdio::inherit());
    } else {
        qemu.args(["-monitor", "stdio"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null());
    }
    Ok(qemu)
}

/// QEMU's `pipe` device reads PATH.in and writes PATH.out.
fn console(job: &Job, folder: &Path) -> Result<OsString> {
    let log = folder.join("console");
    if job.system.is_none() {
        return option("file,id=console,path=", &log);
    }
    std::fs::hard_link(&log, log.with_extension("out"))?;
    command("mkfifo").arg(log.with_extension("in")).run()?;
    option("pipe,id=console,path=", &log)
}

/// Emulated `rep movsb` moves a byte at a time, so the guest must not prefer it (`erms`).
fn processor_options(machine: &Machine, job: &Job) -> &'static str {
    match machine.accelerator {
        _ if job.counts_instructions => "-smp 1 -accel tcg -cpu max,erms=off -icount shift=0",
        Accelerator::Kvm => "-smp 2 -accel kvm -cpu host",
        Accelerator::Emulation => "-smp 2 -accel tcg,thread=multi -cpu max,erms=off",
    }
}

fn kernel_arguments(machine: &Machine, job: &Job) -> String {
    let mut arguments = KERNEL_ARGUMENTS.to_vec();
    if job.system.is_none() {
        // A panic ends QEMU at once. An installed system would take this to forbid a rescue shell.
        arguments.push("panic=-1");
        if !job.counts_instructions {
            // As it boots, the kernel patches code that its other processor is running, and
            // emulation can leave that one a stale breakpoint (`Oops: int3`). So init starts it
            // afterwards, and `lpj` spares it seconds of timing its delay loop.
            arguments.push("maxcpus=1 noreplace-smp lpj=10000000");
        }
    }
    match machine.flavour {
        // Consistency checks, red zones and poisoning.
        Flavour::Debug | Flavour::StockDebug => arguments.push("slab_debug=FZP"),
        Flavour::Lean => {}
        // These are slow to emulate, and a stalled virtual CPU is no lockup.
        Flavour::Stock => arguments.push("mitigations=off no5lvl nokaslr nowatchdog"),
    }
    arguments.extend(&job.kernel_arguments);
    // An emulated guest reads the host's time stamp counter. If it is left to measure the rate
    // while the host is busy, its clock can run ten times too fast.
    let is_emulated = matches!(machine.accelerator, Accelerator::Emulation);
    let rate = tsc_khz(&read_lossy(Path::new("/proc/cpuinfo")))
        .filter(|_| is_emulated && !job.counts_instructions)
        .map(|khz| format!("tsc_early_khz={khz}"));
    arguments.extend(rate.as_deref());
    arguments.join(" ")
}

/// On x86 a BogoMIPS is 500 kHz of the counter. `cpu MHz` changes with the load.
fn tsc_khz(cpuinfo: &str) -> Option<u64> {
    let line = cpuinfo.lines().find(|line| line.starts_with("bogomips"))?;
    let bogomips: f64 = line.split_once(':')?.1.trim().parse().ok()?;
    Some((bogomips * 500.0).round() as u64)
}

fn export(qemu: &mut Command, tag: &str, folder: &Path, flags: &str) -> Result<()> {
    let settings = format!("local,id={tag},security_model=none,multidevs=remap,{flags}path=");
    qemu.arg("-fsdev").arg(option(&settings, folder)?);
    qemu.arg("-device")
        .arg(format!("virtio-9p-pci,fsdev={tag},mount_tag={tag}"));
    Ok(())
}

fn attach(qemu: &mut Command, index: usize, image: &Path, job: &Job) -> Result<()> {
    let more = &job.drive_options;
    // The guest sees a write cache and sends flushes. The host need not act on them: what QEMU
    // has written outlives QEMU.
    let settings = format!(
        "if=none,id=disk{index},format=raw,cache=unsafe,discard=unmap,detect-zeroes=unmap,\
         werror=report,rerror=report,{more}file="
    );
    qemu.arg("-drive").arg(option(&settings, image)?);
    // With one queue, the trace has the requests in the order in which the guest made them.
    let boot = if job.boot_disk == Some(index) {
        ",bootindex=0"
    } else {
        ""
    };
    // virtio allocates indirect descriptors without sleeping. When that fails it does without, but
    // the kernel prints a stack, which would count as a fault.
    let indirect = match job.memory_mib < SCARCE_MEMORY_MIB {
        true => ",indirect_desc=off",
        false => "",
    };
    qemu.arg("-device");
    qemu.arg(format!(
        "virtio-blk-pci,drive=disk{index},serial=rext3-disk-{index},num-queues=1{boot}{indirect}"
    ));
    Ok(())
}

/// `settings` followed by a path. QEMU wants commas doubled, and may take a relative path with a
/// colon for a protocol.
fn option(settings: &str, path: &Path) -> Result<OsString> {
    let path = std::path::absolute(path)?;
    let pieces: Vec<_> = path
        .as_os_str()
        .as_bytes()
        .split(|&byte| byte == b',')
        .collect();
    Ok(OsString::from_vec(
        [settings.as_bytes(), &pieces.join(b",,".as_slice())].concat(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counter_has_the_rate_that_bogomips_gives() {
        let cpuinfo = "cpu MHz\t\t: 1200.000\nbogomips\t: 5192.24\n";
        assert_eq!(tsc_khz(cpuinfo), Some(2_596_120));
        assert_eq!(tsc_khz("cpu MHz\t\t: 1200.000\n"), None);
    }

    #[test]
    fn a_comma_in_a_path_cannot_start_another_setting() {
        let escaped = option("file=", Path::new("/images/a,readonly=on")).unwrap();
        assert_eq!(escaped, "file=/images/a,,readonly=on");
    }
}
