//! Flags that several operator commands share, and how a command prints its answer.

use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use serde::de::DeserializeOwned;

use super::output::render;
use crate::cli::client::{Answer, Call, Connection, path_segment};
use crate::cli::print::print;

#[derive(clap::Args)]
pub struct Common {
    /// Print the API's answer as JSON
    #[arg(long, display_order = 100)]
    pub json: bool,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(clap::Args)]
pub struct Target {
    /// The short code, the approval ID or the snapshot ID
    #[arg(value_parser = path_segment)]
    pub id: String,
    #[command(flatten)]
    pub common: Common,
}

#[derive(clap::Args)]
pub struct AgentId {
    /// The agent's ID: its token's name, or its role
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub agent: String,
}

#[derive(clap::Args)]
pub struct Approver {
    /// Your name, kept beside the token's
    #[arg(long = "approver", env = "PGHOLD_APPROVER", value_name = "NAME", id = "approver")]
    pub name: Option<String>,
}

#[derive(clap::Args)]
pub struct Paging {
    /// The page to show [default: 1]
    #[arg(long, value_name = "N")]
    pub page: Option<u32>,
    /// Rows on a page [default: 50]
    #[arg(long, value_name = "N")]
    pub limit: Option<u32>,
}

impl Paging {
    /// The page and its size, with the defaults filled in.
    pub fn or_default(&self) -> (u32, u32) {
        (self.page.unwrap_or(1), self.limit.unwrap_or(50))
    }
}

impl Common {
    /// Makes a call, and prints its answer.
    pub fn call<T: DeserializeOwned>(
        &self,
        call: Call,
        text: impl FnOnce(&T) -> String,
    ) -> Result<ExitCode> {
        self.print(&self.connection.send(call)?, text)
    }

    /// Like `call`, for a call that names one item. If there is no such item, the error
    /// points to the command `list`.
    pub fn call_on_item<T: DeserializeOwned>(
        &self,
        list: &str,
        call: Call,
        text: impl FnOnce(&T) -> String,
    ) -> Result<ExitCode> {
        let answer = self.connection.send(call)?;
        self.print(&answer, text).map_err(|problem| match &answer.error {
            Some(error) if error.error == "not_found" => {
                anyhow!("{}\n`pghold {list}` lists them.", render::one_line(&error.message))
            }
            _ => problem,
        })
    }

    /// Prints the answer's JSON with `--json`, and otherwise its `text`. Fails if the call did.
    pub fn print<T: DeserializeOwned>(
        &self,
        answer: &Answer,
        text: impl FnOnce(&T) -> String,
    ) -> Result<ExitCode> {
        if self.json {
            print(&render::json(&answer.json))?;
        }
        if let Some(error) = &answer.error {
            bail!(render::error(error));
        }
        if !self.json {
            print(&text(&answer.parse()?))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

#[derive(clap::Args)]
pub struct ListItem {
    /// Its ID, as the list shows it
    #[arg(value_parser = item_id)]
    pub id: String,
    #[command(flatten)]
    pub common: Common,
}

fn item_id(text: &str) -> Result<String, &'static str> {
    path_segment(text).map_err(|_| "give an ID, as the list shows it")
}
