//! `--state`, which keeps the state in Postgres, and `pghold state move`, which takes it there.

use std::path::PathBuf;
use std::process::ExitCode;

use super::{config, data_dir, print, serve};
use crate::store::{Home, Tables};
use crate::upstream::StateDbCheck;
use crate::upstream::Upstream;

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

pub fn run(Command::Move(args): Command) -> Result<ExitCode, String> {
    let url = args.state.ok_or("give --state postgres://user:password@host:5432/database")?;
    let url = parse(&url, args.allow_cleartext_passwords)?;
    let runtime = tokio::runtime::Runtime::new().map_err(|e| format!("cannot start: {e}"))?;
    let home = Home::take(&args.data_dir).map_err(|e| e.to_string())?;
    let moved = runtime.block_on(home.move_to(&url, &data_dir::server_id(&args.data_dir)?));
    let (copied, kept) = moved.map_err(|e| e.to_string())?;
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

pub fn parse(url: &str, allow_cleartext_passwords: bool) -> Result<Upstream, String> {
    let url = Upstream::parse(url).map_err(|cause| format!("--state: {cause}"))?;
    Ok(url.allowing_cleartext_password(allow_cleartext_passwords))
}

/// Where a server's state is to be. It locks the data folder, and changes nothing else until opened.
pub struct State {
    home: Home,
    node: String,
    pub url: Option<Upstream>,
}

impl State {
    pub fn of(args: &serve::Args) -> Result<Self, String> {
        let url = args.state.as_deref().map(|url| parse(url, args.allow_cleartext_passwords));
        let (url, home) =
            (url.transpose()?, Home::take(&args.data_dir).map_err(|e| e.to_string())?);
        Ok(Self { home, node: data_dir::server_id(&args.data_dir)?, url })
    }

    pub async fn state_db_check(&self) -> Result<Option<StateDbCheck>, String> {
        let Some(url) = &self.url else { return Ok(None) };
        let state_db_check = StateDbCheck::around(url).await;
        state_db_check
            .map(Some)
            .map_err(|cause| format!("--state: cannot connect to {url}: {cause}"))
    }

    pub async fn open(&self, upstream: &Upstream) -> Result<Tables, String> {
        match &self.url {
            Some(url) => self.home.open_postgres(url, &self.node, &upstream.server()).await,
            None => self.home.open_sqlite(),
        }
        .map_err(|e| e.to_string())
    }
}
