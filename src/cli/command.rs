//! Parses the command line, runs the command, and turns its error into an exit code.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches};

use super::local::{check, state, token};
use super::print::{print, without_passwords};
use super::{config, doctor, mcp, operator, serve};

/// As clap exits on a wrong flag.
const USAGE_ERROR: u8 = 2;

/// A PostgreSQL safety gateway for AI agents: holds risky statements for
/// approval, snapshots what they destroy, and undoes them.
#[derive(clap::Parser)]
#[command(name = "pghold", version)]
struct Cli {
    /// A TOML file of the settings of `serve`; flags and variables override it
    #[arg(long, global = true, env = config::VARIABLE, value_name = "FILE", display_order = 200)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run the gateway in front of a Postgres server
    Serve(Box<serve::Args>),
    /// Check the settings of `serve`, and rehearse an undo on a scratch table
    Doctor(Box<doctor::Args>),
    /// Classify a SQL script; needs no database
    Check(check::Args),
    #[command(flatten)]
    Operator(operator::Command),
    /// Offer the gateway's tools to an MCP client, on standard input and output
    Mcp(mcp::Args),
    /// Make, list and revoke tokens
    #[command(subcommand)]
    Token(token::Command),
    /// Manage where approvals and the audit are kept
    #[command(subcommand)]
    State(state::Command),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    let configured = config::File::named(&arguments)
        .and_then(|file| Ok((config::apply(Cli::command(), file.as_ref())?, file)));
    let (command, file) = match configured {
        Ok(configured) => configured,
        Err(problem) => return fail(&problem, USAGE_ERROR),
    };
    let parsed = command.try_get_matches_from(arguments).and_then(|m| Cli::from_arg_matches(&m));
    let cli = match parsed {
        Ok(cli) => cli,
        Err(error) if error.to_string() == without_passwords(&error.to_string()) => error.exit(),
        Err(error) => return fail(error.to_string().trim_start_matches("error: "), USAGE_ERROR),
    };
    let outcome = match cli.command {
        Command::Serve(args) => serve::run(*args, file),
        Command::Doctor(args) => doctor::run(*args, file),
        Command::Check(args) => Ok(check::run(args)),
        Command::Operator(command) => operator::run(command),
        Command::Mcp(args) => mcp::run(args),
        Command::Token(command) => token::run(command),
        Command::State(command) => state::run(command),
        Command::Completions { shell } => completions(shell),
    };
    outcome.unwrap_or_else(|problem| fail(&format!("{problem:#}"), 1))
}

/// Uses the commands without the config file's defaults, so that none gets into the script.
fn completions(shell: clap_complete::Shell) -> Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "pghold", &mut script);
    print(&String::from_utf8_lossy(&script)).map(|()| ExitCode::SUCCESS)
}

fn fail(problem: &str, code: u8) -> ExitCode {
    let _ = writeln!(std::io::stderr(), "error: {}", without_passwords(problem).trim_end());
    ExitCode::from(code)
}
