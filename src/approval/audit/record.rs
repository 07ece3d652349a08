//! What the gateway reports to the audit trail about one statement.

use std::time::Duration;

use jiff::Timestamp;

use crate::risk::{Operation, RiskLevel};
use crate::store::{Agent, ApprovalId};

pub struct StatementRecord<'a> {
    pub at: Timestamp,
    pub agent: &'a Agent,
    pub database: &'a str,
    pub sql: &'a str,
    pub operation: Operation,
    pub risk_level: RiskLevel,
    /// `executed`, `failed`, or a refusal's status such as `approval_required`.
    pub status: &'static str,
    /// Under `observe`, the status that enforcement would have given.
    pub observed: Option<&'static str>,
    pub duration: Duration,
    pub error: Option<&'a str>,
    pub approval_id: Option<&'a ApprovalId>,
}

/// Longer statements are truncated in the audit trail.
pub const MAX_SQL_BYTES: usize = 8 * 1024;

/// The longest prefix of `text` that fits in `bytes`.
pub fn clip(text: &str, bytes: usize) -> &str {
    let mut end = bytes.min(text.len());
    while !text.is_char_boundary(end) {
        end -= 1;
    }
    &text[..end]
}
