//! `pghold audit`: listing, exporting and verifying the trail.

use std::io::{ErrorKind, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde_json::Value;

use crate::cli::client::{Call, Connection, block_on};
use crate::cli::operator::args::{Common, Paging};
use crate::cli::operator::output::render::{self, list, summary, table, utc, word};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Audit {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    filters: Filters,
    #[command(flatten)]
    paging: Paging,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write every entry that matches, oldest first
    Export(Export),
    /// Check the hash chain of decisions; exits with 1 if it is broken
    Verify {
        /// A head that was printed earlier, which the chain must still contain
        #[arg(long, value_name = "NUMBER:HASH")]
        head: Option<String>,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
struct Filters {
    /// Only this agent
    #[arg(long, value_name = "ID")]
    agent: Option<String>,
    /// Only this event, such as statement or approval.denied
    #[arg(long)]
    event: Option<String>,
    /// Only this status, such as executed, blocked or approved
    #[arg(long)]
    status: Option<String>,
    /// Only this operation, such as "DROP TABLE"
    #[arg(long)]
    operation: Option<String>,
    /// Only this request: its short code, approval ID or snapshot ID
    #[arg(long, value_name = "ID")]
    approval: Option<String>,
    /// From this time on: 2030-01-31T09:00:00Z, or a date in UTC
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Before this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
}

#[derive(clap::Args)]
struct Export {
    /// A JSON object on each line, or CSV with a header
    #[arg(long, env = "PGHOLD_EXPORT_FORMAT", default_value = "jsonl", value_parser = ["jsonl", "csv"])]
    format: String,
    /// A new file, which is removed if the export is cut short [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    filters: Filters,
    #[command(flatten)]
    connection: Connection,
}

impl Audit {
    pub fn run(self) -> Result<ExitCode, String> {
        match self.action {
            Some(Action::Export(export)) => export.run().map(|()| ExitCode::SUCCESS),
            Some(Action::Verify { head, common }) => {
                let call = Call::Get("/api/v1/audit/verify", &[("head", head)]);
                let answer = common.connection.send(call)?;
                let intact = answer.as_ref().is_ok_and(|answer| answer["intact"] == true);
                common.print(answer, verification)?;
                Ok(if intact { ExitCode::SUCCESS } else { ExitCode::FAILURE })
            }
            None => {
                let query = self.paging.query(self.filters.query());
                self.common.call(Call::Get("/audit", &query), listing)
            }
        }
    }
}

impl Filters {
    fn query(&self) -> Vec<(&'static str, Option<String>)> {
        let Self { agent, event, status, operation, approval, from, to } = self;
        let query = [
            ("agent_id", agent),
            ("event", event),
            ("status", status),
            ("operation", operation),
            ("approval_id", approval),
            ("from", from),
            ("to", to),
        ];
        query.map(|(name, value)| (name, value.clone())).into()
    }
}

impl Export {
    fn run(&self) -> Result<(), String> {
        match &self.output {
            Some(path) => self.to_file(path),
            // The text is as agents wrote it, and could act on a terminal.
            None if std::io::stdout().is_terminal() => {
                Err("an export is not for a terminal; redirect it, or give --output FILE".into())
            }
            None => self.to(&mut std::io::stdout()),
        }
    }

    fn to_file(&self, path: &Path) -> Result<(), String> {
        let at = |error| format!("{}: {error}", path.display());
        let created = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path);
        let mut file = created.map_err(at)?;
        let written = self.to(&mut file).and_then(|()| file.sync_all().map_err(at));
        written.inspect_err(|_| drop(std::fs::remove_file(path)))
    }

    fn to(&self, out: &mut dyn Write) -> Result<(), String> {
        /// Holds the record that ends an export.
        const TAIL_BYTES: usize = 1024;
        let mut query = self.filters.query();
        query.push(("format", Some(self.format.clone())));
        let (mut tail, mut failure) = (Vec::new(), None);
        let client = self.connection.client()?;
        block_on(async {
            let mut response = client.open(Call::Get("/api/v1/audit/export", &query)).await?;
            if !response.status().is_success() {
                let (Ok(error) | Err(error)) = client.read(response).await?;
                return Err(render::error(&error));
            }
            // A body that breaks off shows by its tail.
            while failure.is_none()
                && let Ok(Some(bytes)) = response.chunk().await
            {
                tail.extend_from_slice(&bytes);
                tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
                failure = out.write_all(&bytes).and_then(|()| out.flush()).err();
            }
            Ok(())
        })?;
        let tail = String::from_utf8_lossy(&tail);
        let is_whole =
            tail.lines().next_back().is_some_and(|last| last.contains("export.completed"));
        match failure {
            // A reader that has seen enough, as `head` does, is not an error.
            Some(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            Some(error) => Err(format!("cannot write the export: {error}")),
            None if is_whole && tail.ends_with('\n') => Ok(()),
            None => Err("the export was cut short; the gateway's log may say why".into()),
        }
    }
}

fn verification(answer: &Value) -> String {
    let [workspace, events, head] = ["workspace", "events", "head"].map(|key| word(&answer[key]));
    if answer["intact"] != true {
        let problem = word(&answer["problem"]);
        return format!(
            "The chain of workspace {workspace} is BROKEN: {problem}.\nLast sound link: {head}"
        );
    }
    let mut out =
        format!("The chain of workspace {workspace} is intact. Events checked: {events}.\n");
    if answer["pruned_at"].is_string() {
        let (pruned, at) = (word(&answer["pruned"]), utc(&answer["pruned_at"]));
        out += &format!("Retention has removed the {pruned} before them, last at {at} UTC.\n");
    }
    out + &format!("Head: {head}\nKeep that elsewhere, and give it as --head next time.")
}

fn listing(answer: &Value) -> String {
    let entries = list(&answer["entries"]);
    let rows = entries.iter().map(|entry| {
        let [agent, event, mut status, risk] =
            ["agent_id", "event", "status", "risk_level"].map(|key| word(&entry[key]));
        if entry["observed"].is_string() {
            status += &format!(" (would be {})", word(&entry["observed"]));
        }
        if entry["actor"].is_string() {
            status += &format!(" by {}", word(&entry["actor"]));
        }
        let detail =
            if entry["sql"].is_null() { word(&entry["note"]) } else { summary(&entry["sql"]) };
        [utc(&entry["at"]), agent, event, status, risk, detail]
    });
    let mut out = match entries {
        [] => "No entries match.".into(),
        _ => table(["TIME (UTC)", "AGENT", "EVENT", "STATUS", "RISK", "SQL"], rows),
    };
    if answer["limit"] == entries.len() {
        let next = answer["page"].as_u64().unwrap_or(1) + 1;
        out += &format!("\n\nFor older entries add --page {next}.");
    }
    if let Some(dropped @ 1..) = answer["dropped"].as_u64() {
        out += &format!("\n\n{dropped} statements were not recorded; the gateway's log says why.");
    }
    out
}
