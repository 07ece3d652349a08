//! Why a statement did not run, in the words that an agent gets.

use jiff::Timestamp;
use serde::Serialize;

use crate::risk::RiskLevel;
use crate::store::{Approval, ApprovalId, SnapshotId, Suspension};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "&'static str")]
pub enum RefusalKind {
    ApprovalRequired,
    Blocked,
    Denied,
    Quarantined,
    Paused,
    RecoveryUnavailable,
    ApprovalExceeded,
    ApprovalInvalid,
}

impl RefusalKind {
    pub fn status(self) -> &'static str {
        self.names().1
    }

    pub fn sqlstate(self) -> &'static str {
        self.names().0
    }

    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::ApprovalRequired => ("PH001", "approval_required"),
            Self::Blocked => ("PH002", "blocked"),
            Self::Denied => ("PH003", "denied"),
            Self::Quarantined => ("PH004", "quarantined"),
            Self::Paused => ("PH004", "paused"),
            Self::RecoveryUnavailable => ("PH005", "recovery_unavailable"),
            Self::ApprovalExceeded => ("PH006", "approval_exceeded"),
            Self::ApprovalInvalid => ("PH007", "approval_invalid"),
        }
    }
}

impl From<RefusalKind> for &'static str {
    fn from(kind: RefusalKind) -> Self {
        kind.status()
    }
}

/// Why a token cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Invalid {
    Unknown,
    /// It is for another statement, other values, other tables or another database.
    Mismatch,
    Spent,
    Expired,
    Withdrawn,
    /// Its request was denied, and the denial lifted.
    Lifted,
    /// The statement no longer means what the operator was shown.
    Void,
}

/// Serializes as the JSON object in DETAIL.
#[derive(Clone, Debug, Serialize)]
pub struct Refusal {
    pub status: RefusalKind,
    /// Filled in by the slow path, which knows the whole message.
    pub risk_level: RiskLevel,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_id: Option<ApprovalId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshot_id: Option<SnapshotId>,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Invalid>,
    /// The operator's words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quarantined_until: Option<Timestamp>,
    /// The next step, for a model to follow.
    #[serde(skip)]
    pub hint: String,
    /// Whether the attempt counts towards a quarantine.
    #[serde(skip)]
    pub strike: bool,
}

const DO_NOT_RETRY: &str = "Do not send it again or try to get the same effect another way: \
    repeated attempts quarantine this agent. Tell the user what was refused and why.";
const ASK_AGAIN: &str = "Send the statement again without the token (after RESET pghold.token, \
    if you set it) to ask for a new approval.";

impl Refusal {
    fn new(status: RefusalKind, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self {
            status,
            risk_level: RiskLevel::High,
            approval_id: None,
            snapshot_id: None,
            message: message.into(),
            cause: None,
            reason: None,
            quarantined_until: None,
            hint: hint.into(),
            strike: false,
        }
    }

    pub(super) fn about(mut self, approval: &Approval) -> Self {
        self.approval_id = Some(approval.id.clone());
        self.snapshot_id = approval.token_snapshot().cloned();
        self
    }

    /// The error message. It carries the IDs, since many tools show nothing else.
    pub fn headline(&self) -> String {
        let ids = match (&self.approval_id, &self.snapshot_id) {
            (Some(approval), Some(snapshot)) => {
                format!(" (approval_id={approval}, snapshot_id={snapshot})")
            }
            (Some(approval), None) => format!(" (approval_id={approval})"),
            (None, _) => String::new(),
        };
        format!("{}: {}{ids}", self.status.status(), self.message)
    }

    pub(super) fn held(summary: &str, approval: &Approval) -> Self {
        let message = format!("{summary} is {}", approval.asked_level());
        let hint = format!("Once an operator approves, {}", resend(approval));
        Self::new(RefusalKind::ApprovalRequired, message, hint).about(approval)
    }

    pub(super) fn token_missing(summary: &str, approval: &Approval) -> Self {
        let message = format!("{summary} is approved, but was sent without its token");
        let how = if approval.original.is_some() { " with an edit, which will run" } else { "" };
        let hint = format!("An operator has approved it{how}. Now {}", resend(approval));
        Self::new(RefusalKind::ApprovalRequired, message, hint).about(approval)
    }

    pub(super) fn blocked(reason: impl Into<String>) -> Self {
        Self { strike: true, ..Self::new(RefusalKind::Blocked, reason, DO_NOT_RETRY) }
    }

    /// Refused through no fault of the agent's, so not a strike.
    pub fn unable(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new(RefusalKind::Blocked, message, hint)
    }

    pub(super) fn denied(summary: &str, approval: &Approval) -> Self {
        let because = approval.note.as_ref().map(|note| format!(": {note}")).unwrap_or_default();
        let message = format!("an operator denied {summary}{because}");
        let refusal = Self::new(RefusalKind::Denied, message, DO_NOT_RETRY).about(approval);
        Self { strike: true, reason: approval.note.clone(), ..refusal }
    }

    pub(super) fn suspended(suspension: &Suspension) -> Self {
        let reason = suspension.by.as_ref().and(suspension.reason.clone());
        let because = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        let Some(agent) = &suspension.agent_id else {
            let hint = "Stop, and tell the user. ROLLBACK still works, and other statements will \
                when an operator resumes the gateway.";
            let message = format!("an operator has paused the gateway{because}");
            return Self { reason, ..Self::new(RefusalKind::Paused, message, hint) };
        };
        let until = suspension.until.map(|until| format!(" until {until:.0}")).unwrap_or_default();
        let cause = match suspension.by {
            Some(_) => "by an operator",
            None => "after too many blocked or denied attempts",
        };
        let message = format!("agent {agent} is quarantined{until} {cause}{because}");
        let hint = "Stop, and tell the user what was refused. ROLLBACK still works, and other \
            statements will when the quarantine ends.";
        let refusal = Self::new(RefusalKind::Quarantined, message, hint);
        Self { reason, quarantined_until: suspension.until, ..refusal }
    }

    pub(super) fn unrecoverable(summary: &str, cause: impl std::fmt::Display) -> Self {
        let message = format!("{summary} needs a snapshot, and none could be made: {cause}");
        let hint = "Nothing was changed. Remove the cause if you can and send the statement \
            again; otherwise tell the user that pghold could not undo it.";
        Self::new(RefusalKind::RecoveryUnavailable, message, hint)
    }

    /// `next` is the request that carries the measured effect.
    pub(super) fn exceeded(message: String, next: Option<&Approval>) -> Self {
        let kind = RefusalKind::ApprovalExceeded;
        let Some(next) = next else { return Self::new(kind, message, ASK_AGAIN) };
        let hint = format!(
            "A new request shows the real effect. Once an operator approves, {}",
            resend(next)
        );
        Self::new(kind, message, hint).about(next)
    }

    pub(super) fn invalid(cause: Invalid, message: impl Into<String>) -> Self {
        Self { cause: Some(cause), ..Self::new(RefusalKind::ApprovalInvalid, message, ASK_AGAIN) }
    }

    pub(super) fn void(change: &str, approval: &Approval) -> Self {
        Self::invalid(Invalid::Void, format!("the approval is void: {change}")).about(approval)
    }

    pub(super) fn track_counts_off() -> Self {
        let message = "with track_counts off, pghold cannot measure what a write changes";
        Self::unable(message, "Nothing was changed. Tell the user that track_counts must be on.")
    }

    pub(super) fn spent(approval: &Approval) -> Self {
        let message = "this token is spent: its statement has run, or may have";
        let hint =
            format!("Check whether the change is already there. To run it once more: {ASK_AGAIN}");
        Self { hint, ..Self::invalid(Invalid::Spent, message) }.about(approval)
    }
}

fn resend(approval: &Approval) -> String {
    let key = if approval.token_snapshot().is_some() { "snapshot_id" } else { "approval_id" };
    format!("send the same statement prefixed with /* pghold {key}={} */", approval.token())
}
