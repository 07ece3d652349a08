//! `pghold suggestions`: the rules and grants that past decisions suggest.

use std::process::ExitCode;

use serde_json::{Value, json};

use crate::cli::client::Call;
use crate::cli::operator::args::Common;
use crate::cli::operator::output::render::{
    around, count, list, one_line, paragraphs, table, word,
};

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
    pub fn run(self) -> Result<ExitCode, String> {
        let Some(SuggestionAction::Reset { operation, common }) = self.action else {
            return self.common.call(Call::Get("/api/v1/suggestions", &[]), suggestions);
        };
        let call = Call::Post("/api/v1/approvals/reset-auto-tuning", json!({"tool": operation}));
        let operation = one_line(&operation);
        common.call(call, |answer| match answer["rows_deleted"].as_u64().unwrap_or(0) {
            0 => format!("No decision on {operation} is on record. `pghold suggestions` lists those that are."),
            rows => format!(
                "Forgot {} on {operation}. Its record starts afresh; the audit keeps them.",
                count(rows as usize, "decision")
            ),
        })
    }
}

fn suggestions(answer: &Value) -> String {
    let all = list(&answer["suggestions"]);
    if all.is_empty() {
        return "No decisions are on record yet.".into();
    }
    let rows = all.iter().map(|record| {
        let [agent, operation, approved, denied, kind] =
            ["agent_id", "operation", "approved", "denied", "kind"].map(|key| word(&record[key]));
        let applied = if record["applied"] == true { " (in force)" } else { "" };
        [agent, operation, approved, denied, kind.replace('_', " ") + applied]
    });
    let advice = all.iter().filter(|record| !record["kind"].is_null()).map(|record| {
        let rule = around("  For the policy's rules: ", &record["rule"], "\n");
        let [agent, operation, message] =
            ["agent_id", "operation", "message"].map(|key| word(&record[key]));
        format!("- {operation} by {agent}: {message}\n{rule}")
    });
    let mode = if answer["auto_tuning"] == true {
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
