//! Opens the state: SQLite in the data folder, or the Postgres database that `--state` names.

use anyhow::{Error, Result, anyhow};

use super::args::Args;
use crate::cli::data_dir;
use crate::store::{DataFolder, SqlStore};
use crate::upstream::{StateDbCheck, Upstream};

pub fn parse(url: &str, allow_cleartext_passwords: bool) -> Result<Upstream> {
    let url = Upstream::parse(url).map_err(|cause| anyhow!("--state: {cause}"))?;
    Ok(url.allowing_cleartext_password(allow_cleartext_passwords))
}

/// Where a server keeps its state. Making one locks the data folder; `open` opens the store.
pub struct State {
    home: DataFolder,
    node: String,
    pub url: Option<Upstream>,
}

impl State {
    pub fn of(args: &Args) -> Result<Self> {
        let url = args.state.as_deref().map(|url| parse(url, args.allow_cleartext_passwords));
        let (url, home) = (url.transpose()?, DataFolder::take(&args.data_dir)?);
        Ok(Self { home, node: data_dir::server_id(&args.data_dir).map_err(Error::msg)?, url })
    }

    pub async fn state_db_check(&self) -> Result<Option<StateDbCheck>> {
        let Some(url) = &self.url else { return Ok(None) };
        let state_db_check = StateDbCheck::new(url).await;
        state_db_check
            .map(Some)
            .map_err(|cause| anyhow!("--state: cannot connect to {url}: {cause}"))
    }

    pub async fn open(&self, upstream: &Upstream) -> Result<SqlStore> {
        match &self.url {
            Some(url) => self.home.open_postgres(url, &self.node, &upstream.server()).await,
            None => self.home.open_sqlite(),
        }
        .map_err(Into::into)
    }
}
