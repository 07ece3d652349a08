//! `pghold audit`: listing, exporting and verifying the trail.

use std::io::{ErrorKind, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};

use crate::api::types::audit::{
    AuditFilters, AuditPage, AuditVerification, ExportQuery, PageQuery, VerifyQuery,
};
use crate::cli::client::{Call, Connection, block_on};
use crate::cli::operator::args::{Common, Paging};
use crate::cli::operator::output::render::{self, around, one_line, or_blank, summary, table, utc};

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

#[derive(Clone, clap::Args)]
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
    pub fn run(self) -> Result<ExitCode> {
        match self.action {
            Some(Action::Export(export)) => export.run().map(|()| ExitCode::SUCCESS),
            Some(Action::Verify { head, common }) => {
                let call = Call::query("/api/v1/audit/verify", VerifyQuery { head });
                let answer = common.connection.send(call)?;
                common.print(&answer, verification)?;
                let AuditVerification { intact, .. } = answer.parse()?;
                Ok(if intact { ExitCode::SUCCESS } else { ExitCode::FAILURE })
            }
            None => {
                let (page, limit) = self.paging.or_default();
                let query = PageQuery::new(self.filters.query(), page, limit);
                self.common.call(Call::query("/audit", query), listing)
            }
        }
    }
}

impl Filters {
    fn query(&self) -> AuditFilters {
        let Self { agent, event, status, operation, approval, from, to } = self.clone();
        AuditFilters { agent_id: agent, event, status, operation, approval_id: approval, from, to }
    }
}

impl Export {
    fn run(&self) -> Result<()> {
        match &self.output {
            Some(path) => self.to_file(path),
            // The text is as agents wrote it, and could act on a terminal.
            None if std::io::stdout().is_terminal() => {
                Err(anyhow!("an export is not for a terminal; redirect it, or give --output FILE"))
            }
            None => self.to(&mut std::io::stdout()),
        }
    }

    fn to_file(&self, path: &Path) -> Result<()> {
        let at = |error| anyhow!("{}: {error}", path.display());
        let created = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path);
        let mut file = created.map_err(at)?;
        let written = self.to(&mut file).and_then(|()| file.sync_all().map_err(at));
        written.inspect_err(|_| drop(std::fs::remove_file(path)))
    }

    fn to(&self, out: &mut dyn Write) -> Result<()> {
        /// Enough to hold the record that ends an export.
        const TAIL_BYTES: usize = 1024;
        let query = ExportQuery::new(self.filters.query(), self.format.clone());
        let (mut tail, mut failure) = (Vec::new(), None);
        let client = self.connection.client()?;
        block_on(async {
            let mut response = client.open(Call::query("/api/v1/audit/export", query)).await?;
            if !response.status().is_success() {
                let error = client.read(response).await?.error;
                bail!(error.as_ref().map(render::error).unwrap_or_default());
            }
            // Ignore read errors here: a truncated export is detected by its missing last record.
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
            Some(error) => Err(anyhow!("cannot write the export: {error}")),
            None if is_whole && tail.ends_with('\n') => Ok(()),
            None => Err(anyhow!("the export was cut short; the gateway's log may say why")),
        }
    }
}

fn verification(answer: &AuditVerification) -> String {
    let [workspace, events, head] =
        [one_line(&answer.workspace), answer.events.to_string(), one_line(&answer.head)];
    if !answer.intact {
        let problem = or_blank(answer.problem.as_ref());
        return format!(
            "The chain of workspace {workspace} is BROKEN: {problem}.\nLast sound link: {head}"
        );
    }
    let mut out =
        format!("The chain of workspace {workspace} is intact. Events checked: {events}.\n");
    if let Some(pruned_at) = answer.pruned_at {
        let (pruned, at) = (answer.pruned, utc(pruned_at));
        out += &format!("Retention has removed the {pruned} before them, last at {at} UTC.\n");
    }
    out + &format!("Head: {head}\nKeep that elsewhere, and give it as --head next time.")
}

fn listing(answer: &AuditPage) -> String {
    let entries = answer.entries.as_slice();
    let rows = entries.iter().map(|entry| {
        let [agent, event, mut status, risk] = [
            one_line(&entry.agent_id),
            one_line(&entry.event),
            one_line(&entry.status),
            or_blank(entry.risk_level),
        ];
        status += &around(" (would be ", entry.observed.as_ref(), ")");
        status += &around(" by ", entry.actor.as_ref(), "");
        let detail = entry.sql.as_deref().map_or_else(|| or_blank(entry.note.as_ref()), summary);
        [utc(entry.at), agent, event, status, risk, detail]
    });
    let mut out = match entries {
        [] => "No entries match.".into(),
        _ => table(["TIME (UTC)", "AGENT", "EVENT", "STATUS", "RISK", "SQL"], rows),
    };
    if answer.limit as usize == entries.len() {
        let next = u64::from(answer.page) + 1;
        out += &format!("\n\nFor older entries add --page {next}.");
    }
    if let dropped @ 1.. = answer.dropped {
        out += &format!("\n\n{dropped} statements were not recorded; the gateway's log says why.");
    }
    out
}
