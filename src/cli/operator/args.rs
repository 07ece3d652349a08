//! Flags that several operator commands share, and how a command prints its answer.

use std::process::ExitCode;

use serde_json::Value;

use super::output::render;
use super::progress;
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
    /// A list's filters, and the page of it.
    pub fn query<'a>(
        &self,
        filters: impl IntoIterator<Item = (&'a str, Option<String>)>,
    ) -> Vec<(&'a str, Option<String>)> {
        let page = [("page", self.page.unwrap_or(1)), ("limit", self.limit.unwrap_or(50))];
        filters.into_iter().chain(page.map(|(key, n)| (key, Some(n.to_string())))).collect()
    }
}

impl Common {
    pub fn call(
        &self,
        call: Call<'_>,
        render: impl Fn(&Value) -> String,
    ) -> Result<ExitCode, String> {
        self.print(self.connection.send(call)?, render)
    }

    /// Like `call`, for a call that names something which the command `list` shows.
    pub fn call_on_item(
        &self,
        list: &str,
        call: Call<'_>,
        render: impl Fn(&Value) -> String,
    ) -> Result<ExitCode, String> {
        let answer = self.connection.send(call)?;
        let missing = answer.as_ref().err().filter(|error| error["error"] == "not_found");
        let missing = missing.map(|error| render::word(&error["message"]));
        self.print(answer, render).map_err(|problem| match missing {
            Some(message) => format!("{message}\n`pghold {list}` lists them."),
            None => problem,
        })
    }

    /// Like `call`, for a call that may take long.
    pub fn follow(
        &self,
        path: &str,
        body: Value,
        render: fn(&Value) -> String,
    ) -> Result<ExitCode, String> {
        self.print(progress::follow(&self.connection, path, body)?, render)
    }

    pub fn print(
        &self,
        answer: Answer,
        render: impl Fn(&Value) -> String,
    ) -> Result<ExitCode, String> {
        if self.json {
            let (Ok(body) | Err(body)) = &answer;
            print(&render::json(body))?;
        }
        let body = answer.map_err(|error| render::error(&error))?;
        if !self.json {
            print(&render(&body))?;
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
