//! `pghold state move`: moves the state from SQLite in the data folder to Postgres.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Error, Result};

use crate::cli::print::print;
use crate::cli::serve::state::parse;
use crate::cli::{config, data_dir};
use crate::store::DataFolder;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Move a stopped server's approvals, grants and audit from its data folder into Postgres
    Move(Move),
}

#[derive(clap::Args)]
pub struct Move {
    /// An empty database: postgres://user:password@host:5432/database
    #[arg(long, value_name = "URL")]
    state: Option<String>,
    /// The data folder
    #[arg(long, value_name = "DIR", default_value_os_t = config::default_data_dir())]
    data_dir: PathBuf,
    /// Let passwords cross a network without TLS
    #[arg(long)]
    allow_cleartext_passwords: bool,
}

pub fn run(Command::Move(args): Command) -> Result<ExitCode> {
    let url = args.state.context("give --state postgres://user:password@host:5432/database")?;
    let url = parse(&url, args.allow_cleartext_passwords)?;
    let runtime = tokio::runtime::Runtime::new().context("cannot start")?;
    let home = DataFolder::take(&args.data_dir)?;
    let node = data_dir::server_id(&args.data_dir).map_err(Error::msg)?;
    let (copied, kept) = runtime.block_on(home.move_to(&url, &node))?;
    print(&format!(
        "Moved to {url}\n  approvals      {}\n  other records  {}\n  audit entries  {}\n\
         The old file is now {}. Start pghold serve with this --state.",
        copied.approvals,
        copied.records,
        copied.audit_entries,
        kept.display(),
    ))?;
    Ok(ExitCode::SUCCESS)
}
