//! CALL. It is at least HIGH, and the catalog is asked what the procedure does.

use super::query;
use crate::risk::assessment::RiskLevel;
use crate::risk::findings::Findings;
use crate::risk::mentions::Usage;
use crate::risk::operation::Operation;
use crate::sql::Tokens;

pub fn call(mut rest: Tokens, findings: &mut Findings) {
    let Some(name) = rest.eat_name() else { return findings.unreadable(Operation::Call) };
    findings.note(Operation::Call, RiskLevel::High, format!("it runs the procedure {name}"));
    findings.mention(Usage::Call, name.schema.as_deref(), &name.name);
    findings.assessment.unknown_calls.push(name);
    query::expressions(rest, findings);
}
