//! Every command in Postgres's SQL reference, with its class. The classes are model-labelled.

use std::process::Command;

use super::tests::examples;
use crate::test_postgres::{program, run, shared};

/// In the form that `examples` takes, and in the reference's order.
const COMMANDS: &str = include_str!("commands.txt");

fn statements() -> impl Iterator<Item = &'static str> {
    COMMANDS.lines().map(|line| line.split_once(": ").unwrap().1)
}

#[test]
fn every_command_has_its_class() {
    assert!(!COMMANDS.contains("UNKNOWN"));
    examples(COMMANDS);
}

#[test]
fn every_command_that_psql_has_help_for_is_listed() {
    let database = shared().database("");
    let mut psql = Command::new(program("psql"));
    let help = run(psql
        .args(["-X", "-P", "pager=off", "-c", r"\h *", &database.url("owner")])
        .env("LC_ALL", "C"));
    let commands = help.lines().filter_map(|line| line.strip_prefix("Command:")).map(str::trim);
    assert!(commands.clone().count() > 180, "{help}");
    let is_listed = |command: &str| {
        let start = match command {
            "CREATE TABLE AS" => "CREATE TABLE u (a) AS",
            "SELECT INTO" => "SELECT a INTO",
            _ => command,
        };
        statements().any(|sql| format!("{sql} ").starts_with(&format!("{start} ")))
    };
    assert_eq!(commands.filter(|command| !is_listed(command)).collect::<Vec<_>>(), [""; 0]);
}
