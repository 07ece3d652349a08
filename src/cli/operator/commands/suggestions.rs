//! `pghold suggestions`: the rules and grants that past decisions suggest.

use std::process::ExitCode;

use anyhow::Result;

use crate::api::types::tuning::Suggestions as SuggestionList;
use crate::api::types::tuning::{Reset, ResetBody};
use crate::cli::client::Call;
use crate::cli::operator::args::Common;
use crate::cli::operator::output::render::{around, count, one_line, or_blank, paragraphs, table};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Suggestions {
    #[command(subcommand)]
    action: Option<SuggestionAction>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum SuggestionAction {
    /// Forget the decisions on one operation
    Reset {
        /// Such as "DROP TABLE"
        operation: String,
        #[command(flatten)]
        common: Common,
    },
}

impl Suggestions {
    pub fn run(self) -> Result<ExitCode> {
        let Some(SuggestionAction::Reset { operation, common }) = self.action else {
            return self.common.call(Call::get("/api/v1/suggestions"), suggestions);
        };
        let call = Call::post(
            "/api/v1/approvals/reset-auto-tuning",
            ResetBody { tool: operation.clone() },
        );
        let operation = one_line(&operation);
        common.call(call, |answer: &Reset| match answer.rows_deleted {
            0 => format!("No decision on {operation} is on record. `pghold suggestions` lists those that are."),
            rows => format!(
                "Forgot {} on {operation}. Its record starts afresh; the audit keeps them.",
                count(rows, "decision")
            ),
        })
    }
}

fn suggestions(answer: &SuggestionList) -> String {
    let all = &answer.suggestions;
    if all.is_empty() {
        return "No decisions are on record yet.".into();
    }
    let rows = all.iter().map(|record| {
        let agent = one_line(&record.agent_id);
        let kind = or_blank(record.kind.as_ref());
        let applied = if record.applied { " (in force)" } else { "" };
        [
            agent,
            one_line(&record.operation),
            record.approved.to_string(),
            record.denied.to_string(),
            kind.replace('_', " ") + applied,
        ]
    });
    let advice = all.iter().filter(|record| record.kind.is_some()).map(|record| {
        let rule = around("  For the policy's rules: ", record.rule.as_ref(), "\n");
        let agent = one_line(&record.agent_id);
        let operation = one_line(&record.operation);
        let message = one_line(&record.message);
        format!("- {operation} by {agent}: {message}\n{rule}")
    });
    let mode = if answer.auto_tuning {
        "Auto-tuning is on: policy acts on this record."
    } else {
        "Auto-tuning is off: these are only suggestions."
    };
    paragraphs([
        table(["AGENT", "OPERATION", "APPROVED", "DENIED", "SUGGESTS"], rows),
        advice.collect(),
        format!("{mode} Clear one with `pghold suggestions reset OPERATION`."),
    ])
}
