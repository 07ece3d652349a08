//! The list of operator commands.

use std::process::ExitCode;

use anyhow::Result;

use super::args::{Common, Target};
use super::commands::{
    agents, alerts, audit, decide, grants, pause, pending, recovery, suggestions,
};
use super::output::request;
use super::watch;
use crate::cli::client::Call;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the requests that wait for a decision, oldest first
    Pending(pending::Pending),
    /// Follow the queue, and decide from it
    Watch(watch::Watch),
    /// Show one request in full
    Show(Target),
    /// Let a held statement run, once
    Approve(decide::Approve),
    /// Refuse a held statement, until the denial is lifted
    Deny(decide::Deny),
    /// Withdraw a request, with no denial and no strike
    Cancel(decide::Cancel),
    /// Take back an approved statement, with the rest of its transaction
    Undo(recovery::Undo),
    /// Take back all that an agent has done since some time
    Rewind(recovery::Rewind),
    /// Load a snapshot's rows into a copy beside the original
    Restore(recovery::Restore),
    /// List snapshots, or verify one
    Snapshots(recovery::Snapshots),
    /// List agents, or quarantine or release one
    Agents(agents::Agents),
    /// List what is approved in advance, or revoke it
    Grants(grants::Grants),
    /// List alerts, or acknowledge one
    Alerts(alerts::Alerts),
    /// List the rules and grants that past decisions suggest
    Suggestions(suggestions::Suggestions),
    /// Refuse the statements of every agent in the workspace
    Pause(pause::Pause),
    /// End a pause
    Resume(pause::Resume),
    /// Show whether the gateway is paused, and what waits
    Status(Common),
    /// List statements and decisions, newest first; export or verify them
    Audit(Box<audit::Audit>),
}

pub fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Pending(command) => command.run(),
        Command::Watch(command) => command.run(),
        Command::Show(Target { id, common }) => {
            common.call(Call::get(format!("/api/v1/approvals/{id}")), request::in_full)
        }
        Command::Approve(command) => command.run(),
        Command::Deny(command) => command.run(),
        Command::Cancel(command) => command.run(),
        Command::Agents(command) => command.run(),
        Command::Grants(command) => command.run(),
        Command::Alerts(command) => command.run(),
        Command::Suggestions(command) => command.run(),
        Command::Pause(command) => command.run(),
        Command::Resume(command) => command.run(),
        Command::Status(common) => common.call(Call::get("/admin/status"), pause::status),
        Command::Undo(command) => command.run(),
        Command::Rewind(command) => command.run(),
        Command::Restore(command) => command.run(),
        Command::Snapshots(command) => command.run(),
        Command::Audit(command) => command.run(),
    }
}
