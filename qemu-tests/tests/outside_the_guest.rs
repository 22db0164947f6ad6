//! On the host, the guest tests must do nothing.

use std::process::Command;

const PROGRAM: &str = env!("CARGO_BIN_EXE_qemu-tests");

#[test]
fn cases_and_steps_refuse_to_run_on_the_host() {
    let listing = Command::new(PROGRAM).arg("list").output().unwrap();
    let listing = String::from_utf8(listing.stdout).unwrap();
    let case = listing.lines().next().expect("there are cases");

    for arguments in [["run", case].as_slice(), &["hold-orphans"]] {
        // With no environment there is no disk to harm, even if the refusal were broken.
        let output = Command::new(PROGRAM)
            .args(arguments)
            .env_clear()
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains("outside the QEMU guest"));
    }
}
