//! On the host, the guest's program must do nothing.

use std::process::Command;

#[test]
fn the_program_refuses_to_run_on_the_host() {
    // With no environment there is no disk to harm, even if the refusal were broken.
    let mut program = Command::new(env!("CARGO_BIN_EXE_rext3-bench"));
    let output = program.arg(r#"{"Check":["true"]}"#).env_clear().output();
    let output = output.unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("outside the QEMU guest"));
}
