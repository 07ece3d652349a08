//! Short runs of `scripts/faults` and `scripts/soak`, which make their own checks.

use std::process::Command;

use crate::postgres::{program, run};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Skips the shell script, which would install what is missing once for each test.
fn script(name: &str, options: &str) -> String {
    let mut path = std::env::var("PATH").unwrap();
    if let Some(servers) = program("initdb").parent().filter(|folder| folder.is_absolute()) {
        path = format!("{}:{path}", servers.display());
    }
    let mut python = Command::new(format!("{ROOT}/target/venv/bin/python"));
    python.args(["-BPm", &format!("trials.{name}")]);
    python.env("PATH", path).env("PYTHONPATH", format!("{ROOT}/scripts"));
    run(python.args(["--binary", env!("CARGO_BIN_EXE_pghold")]).args(options.split(' ')))
}

/// The rounds take each kind of fault in turn.
fn survives(options: &str, rounds: usize) {
    let report = script("faults", &format!("{options} --rounds {rounds}"));
    assert!(report.contains(&format!("No violation in {rounds} rounds")), "{report}");
}

#[test]
fn one_node_keeps_its_promises_through_each_kind_of_fault() {
    survives("--seed 1", 6);
}

#[test]
fn two_nodes_keep_their_promises_through_each_kind_of_fault() {
    survives("--seed 2 --nodes 2", 7);
}

#[test]
fn the_fault_script_notices_each_broken_promise() {
    let report = script("faults", "--self-test");
    assert_eq!(report.matches("Caught").count(), 7, "{report}");
}

#[test]
#[cfg(target_os = "linux")]
fn clients_that_come_and_go_leave_nothing_open() {
    let report = script("soak", "--minutes 0.1 --clients 20");
    assert!(report.contains("No connection or descriptor is left"), "{report}");
}
