//! What the checks found. A warning or a failure cannot be made without its fix.

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use crate::cli::print::{print, without_passwords};
use crate::text::printable;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    Warning,
    Failed,
    Skipped,
}

#[derive(Serialize)]
pub struct Finding {
    check: &'static str,
    pub status: Status,
    message: String,
    fix: Option<String>,
    /// SQL or shell commands that carry out the fix.
    commands: Vec<String>,
}

impl Finding {
    pub fn ok(message: impl Into<String>) -> Self {
        Self::new(Status::Ok, message.into(), None)
    }

    pub fn skipped(why: impl Into<String>) -> Self {
        Self::new(Status::Skipped, why.into(), None)
    }

    pub fn warning(message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::new(Status::Warning, message.into(), Some(fix.into()))
    }

    pub fn failure(message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::new(Status::Failed, message.into(), Some(fix.into()))
    }

    pub fn command(mut self, command: impl Into<String>) -> Self {
        self.commands.push(command.into());
        self
    }

    fn new(status: Status, message: String, fix: Option<String>) -> Self {
        Self { check: "", status, message, fix, commands: Vec::new() }
    }

    fn lines(&self) -> String {
        let status = match self.status {
            Status::Ok => "ok",
            Status::Warning => "WARNING",
            Status::Failed => "FAILED",
            Status::Skipped => "skipped",
        };
        let fix = self.fix.iter().map(|fix| format!("\n{:19}fix: {fix}", ""));
        let commands = self.commands.iter().map(|command| format!("\n{:21}{command}", ""));
        format!(
            "{status:9}{:10}{}{}",
            self.check,
            self.message,
            String::from_iter(fix.chain(commands))
        )
    }
}

/// Text is printed as it is found, so that a slow check shows where it is.
pub struct Report {
    json: bool,
    findings: Vec<Finding>,
    printed: Result<()>,
}

impl Report {
    pub fn new(json: bool) -> Self {
        Self { json, findings: Vec::new(), printed: Ok(()) }
    }

    pub fn add(&mut self, check: &'static str, findings: impl IntoIterator<Item = Finding>) {
        for mut finding in findings {
            finding.check = check;
            let Finding { message, fix, commands, .. } = &mut finding;
            for text in fix.iter_mut().chain(commands).chain([message]) {
                *text = without_passwords(&printable(text));
            }
            // Tokens that share a role or a server share its faults.
            if self.findings.iter().any(|earlier| earlier.lines() == finding.lines()) {
                continue;
            }
            if !self.json && self.printed.is_ok() {
                self.printed = print(&finding.lines());
            }
            self.findings.push(finding);
        }
    }

    pub fn finish(self) -> Result<ExitCode> {
        let count = |status| self.findings.iter().filter(|found| found.status == status).count();
        let (failures, warnings) = (count(Status::Failed), count(Status::Warning));
        print(&if self.json {
            format!("{:#}", json!({"ok": failures == 0, "checks": self.findings}))
        } else {
            format!("\n{}, {}", counted(failures, "failure"), counted(warnings, "warning"))
        })?;
        self.printed.map(|()| if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// `1 table`, `2 tables`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The first few, and how many more.
pub fn listed<T: AsRef<str>>(names: &[T]) -> String {
    const SHOWN: usize = 3;
    let shown: Vec<_> = names.iter().take(SHOWN).map(AsRef::as_ref).collect();
    match names.len().saturating_sub(SHOWN) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
