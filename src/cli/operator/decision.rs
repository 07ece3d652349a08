//! A decision, whether typed as a command or made in `watch`: its call, and its outcome in words.

use serde_json::{Value, json};

use super::output::render::{count, headline, list, one_line, paragraphs, table, time_left, word};
use super::output::request::{approvers, marked_summary, quoted};
use crate::cli::client::agent_path;
use crate::risk::RiskLevel;

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    Approve {
        id: String,
        edit: Option<String>,
        grant: Option<Grant>,
        /// For the number of rows shown, and not those very rows.
        by_count: bool,
    },
    Deny {
        id: String,
    },
    /// All of an agent's pending requests, or only those in `ids`.
    Batch {
        agent: String,
        approve: bool,
        ids: Option<Vec<String>>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grant {
    Always,
    Connection(RiskLevel),
    Minutes(u32, RiskLevel),
}

impl Grant {
    /// What it lets the agent run unasked.
    pub fn covers(self) -> String {
        match self {
            Self::Always => "this statement, with any values, until revoked".into(),
            Self::Connection(level) => {
                format!("anything up to {level} on the connection that runs it")
            }
            Self::Minutes(minutes, level) => {
                format!("anything up to {level} for {}", count(minutes as usize, "minute"))
            }
        }
    }
}

impl Decision {
    /// Approves the text that `approval` shows, which may be another operator's edit.
    pub fn approve(approval: &Value, grant: Option<Grant>) -> Self {
        let edit = approval["modified_sql"].as_str().map(str::to_owned);
        Self::Approve { id: word(&approval["id"]), edit, grant, by_count: false }
    }

    pub fn by_count(mut self, chosen: bool) -> Self {
        if let Self::Approve { by_count, .. } = &mut self {
            *by_count = chosen;
        }
        self
    }

    /// The path and the body to post. `remark` is a note, or the reason for a denial.
    pub fn call(
        &self,
        approver: Option<&str>,
        remark: Option<&str>,
    ) -> Result<(String, Value), String> {
        let (path, mut body) = match self {
            Self::Approve { id, edit, grant, by_count } => {
                let mut body = match grant {
                    None => json!({}),
                    Some(Grant::Always) => json!({"always": true}),
                    Some(Grant::Connection(up_to)) => {
                        json!({"rest_of_connection": true, "up_to": up_to})
                    }
                    Some(Grant::Minutes(n, up_to)) => json!({"minutes": n, "up_to": up_to}),
                };
                if *by_count {
                    body["by_count"] = true.into();
                }
                body["note"] = remark.into();
                body["modified_sql"] = edit.as_deref().into();
                (format!("/approve/{id}"), body)
            }
            Self::Deny { id } => (format!("/deny/{id}"), json!({"reason": remark})),
            Self::Batch { agent, approve, ids } => {
                let status = if *approve { "approved" } else { "denied" };
                let body = json!({"status": status, "comment": remark, "ids": ids});
                (agent_path(agent, "decide")?, body)
            }
        };
        body["approver"] = approver.into();
        Ok((path, body))
    }

    /// What happened, in a line or two.
    pub fn outcome(&self, answer: &Value) -> String {
        match self {
            Self::Approve { grant, .. } => {
                let lead = match answer["status"].as_str() {
                    Some("pending") => format!(
                        "Your approval is recorded, but another approver is needed for {}",
                        headline(answer)
                    ),
                    _ => format!("Approved {}", headline(answer)),
                };
                lead + &grant.map(|grant| granted(grant, answer)).unwrap_or_default()
            }
            Self::Deny { .. } => format!("Denied {}", headline(answer)),
            Self::Batch { agent, approve, .. } => {
                let agent = one_line(agent);
                let (decided, failed) = (list(&answer["decided"]), list(&answer["failed"]));
                if decided.is_empty() && failed.is_empty() {
                    return format!("Nothing from {agent} is waiting for a decision.");
                }
                let waiting = decided.iter().filter(|one| one["status"] == "pending").count();
                let verb = if *approve { "Approved" } else { "Denied" };
                let done = count(decided.len() - waiting, "request");
                let mut out = format!("{verb} {done} of {agent}.");
                if waiting > 0 {
                    out += &format!(" Another approver is needed for {waiting}.");
                }
                for one in failed {
                    out +=
                        &format!("\nNot decided: {}: {}", word(&one["id"]), word(&one["message"]));
                }
                out
            }
        }
    }

    /// The outcome, with its details and the next step.
    pub fn report(&self, answer: &Value) -> String {
        let (outcome, code) = (self.outcome(answer), word(&answer["code"]));
        match self {
            Self::Approve { .. } => format!("{outcome}\n{}{}", edit(answer), next_step(answer)),
            Self::Deny { .. } => {
                format!("{outcome}\nThe denial stands until `pghold deny --lift {code}`.")
            }
            Self::Batch { .. } if list(&answer["decided"]).is_empty() => outcome,
            Self::Batch { approve, .. } => {
                let rows = list(&answer["decided"]).iter().map(|one| {
                    let [code, status, risk] =
                        ["code", "status", "risk_level"].map(|k| word(&one[k]));
                    [code, status, risk, marked_summary(one)]
                });
                let next = if *approve {
                    "A waiting client goes on by itself. Any other sends each statement again, with its token."
                } else {
                    "Each denial stands until `pghold deny --lift CODE`."
                };
                paragraphs([outcome, table(["CODE", "STATUS", "RISK", "SQL"], rows), next.into()])
            }
        }
    }
}

fn granted(grant: Grant, approval: &Value) -> String {
    match word(&approval["grant_id"]) {
        id if id.is_empty() => {
            format!("\nNo grant was made: both approvers must ask for {}.", grant.covers())
        }
        id => format!(
            "\nGranted, with no further approval: {}.\nTo end that: `pghold grants revoke {id}`.",
            grant.covers()
        ),
    }
}

fn edit(approval: &Value) -> String {
    match &approval["modified_sql"] {
        Value::Null => String::new(),
        edit => format!("This edit runs in place of the agent's statement:\n{}", quoted(edit)),
    }
}

fn next_step(approval: &Value) -> String {
    let left = time_left(&approval["expires_at"]);
    if approval["status"] == "pending" {
        let (so_far, code) = (approvers(approval), word(&approval["code"]));
        return format!(
            "Approved by {so_far}. The request expires {left}.\nThe next approver starts with \
             `pghold show {code}`, under a token of their own."
        );
    }
    let token = match &approval["snapshot_id"] {
        Value::Null => format!("approval_id={}", word(&approval["id"])),
        snapshot => format!("snapshot_id={}", word(snapshot)),
    };
    format!(
        "A waiting client goes on by itself. Any other sends the statement again, prefixed \
         with\n  /* pghold {token} */\nThe token expires {left}."
    )
}
