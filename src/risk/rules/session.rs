//! Commands that concern only the connection: transactions, settings, cursors and notifications.

use crate::risk::assessment::{Atomicity, RiskLevel};
use crate::risk::findings::Findings;
use crate::risk::guarded_settings::GUARDED_SETTINGS;
use crate::risk::operation::Operation;
use crate::sql::{Control, Kind, Statement};

pub fn command(statement: &Statement, findings: &mut Findings) {
    const TRANSACTION: &str = "it only controls the transaction";
    const CONNECTION: &str = "it affects only this connection";
    let tokens = statement.tokens();
    let (operation, reason) = match (&statement.control, tokens.bare(0)) {
        (Control::Begin, _) => (Operation::Begin, TRANSACTION),
        (Control::Commit { .. }, _) => (Operation::Commit, TRANSACTION),
        (Control::Rollback { .. } | Control::RollbackTo(_), _) => {
            (Operation::Rollback, TRANSACTION)
        }
        (Control::Savepoint(_), _) => (Operation::Savepoint, TRANSACTION),
        (Control::Release(_), _) => (Operation::Release, TRANSACTION),
        (Control::PrepareTransaction, _) => {
            findings.atomicity(Atomicity::Irreversible);
            let reason =
                "it leaves a transaction, with its locks, for another connection to finish";
            return findings.note(Operation::PrepareTransaction, RiskLevel::High, reason);
        }
        (_, "commit") => return finish_prepared(Operation::CommitPrepared, findings),
        (_, "rollback") => return finish_prepared(Operation::RollbackPrepared, findings),
        (_, "prepare") => {
            super::prepared::prepare(tokens, findings);
            (Operation::Prepare, "it runs nothing; each EXECUTE is judged")
        }
        (_, "set") => {
            set(statement, findings);
            (Operation::Set, CONNECTION)
        }
        (_, "reset") => (Operation::Reset, CONNECTION),
        (_, "deallocate") => (Operation::Deallocate, CONNECTION),
        (_, "discard") => (Operation::Discard, CONNECTION),
        (_, "listen") => (Operation::Listen, CONNECTION),
        (_, "unlisten") => (Operation::Unlisten, CONNECTION),
        (_, "close") => (Operation::Close, CONNECTION),
        (_, "wait") => (Operation::Wait, CONNECTION),
        (_, "show") => (Operation::Show, "it only reads"),
        (_, "fetch") => (Operation::Fetch, "its cursor was judged when it was declared"),
        (_, "move") => (Operation::Move, "its cursor was judged when it was declared"),
        (_, "notify") => {
            return findings.note(Operation::Notify, RiskLevel::Medium, "it sends a notification");
        }
        _ => return findings.unknown_command(),
    };
    if statement.control == Control::DiscardAll {
        findings.atomicity(Atomicity::OutsideTransaction);
    }
    findings.note(operation, RiskLevel::Safe, reason);
}

fn finish_prepared(operation: Operation, findings: &mut Findings) {
    findings.atomicity(Atomicity::OutsideTransaction);
    findings.note(
        operation,
        RiskLevel::High,
        "it finishes a transaction that may be someone else's",
    );
}

/// Going back to a default is always safe: it is what the connection started with.
fn set(statement: &Statement, findings: &mut Findings) {
    let tokens = statement.tokens();
    findings.assessment.depends_on_literal |=
        tokens.top().any(|at| matches!(tokens.kind(at), Kind::String | Kind::Number));
    if let Control::Set { name, value: Some(_) } = &statement.control {
        guarded_setting(name, findings);
    } else if let Some(at) = tokens.find("from current") {
        // This makes a SET LOCAL outlast its transaction.
        guarded_setting(&tokens.value(at - 1).to_ascii_lowercase(), findings);
    }
}

/// Notes a change to a setting if pghold's promises rest on it. `name` is in lower case.
pub fn guarded_setting(name: &str, findings: &mut Findings) {
    if let Some(setting) = GUARDED_SETTINGS.iter().find(|setting| setting.name == name) {
        let (operation, reason) = setting.finding();
        findings.note(operation, RiskLevel::High, reason);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn connection_state_is_safe_unless_it_weakens_the_gateway() {
        crate::risk::tests::examples(
            r#"
            SAFE BEGIN: START TRANSACTION READ WRITE
            SAFE COMMIT: END
            SAFE ROLLBACK: ROLLBACK TO s
            SAFE SET: SET pghold.token = 'appr_1'
            SAFE SET: SET LOCAL statement_timeout TO 5
            SAFE SET: SET CONSTRAINTS ALL DEFERRED
            SAFE SET: SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY
            SAFE SET: SET SESSION AUTHORIZATION DEFAULT
            SAFE RESET: RESET ROLE
            SAFE DISCARD: DISCARD ALL
            SAFE LISTEN: LISTEN c
            MEDIUM NOTIFY: NOTIFY c
            HIGH SET ROLE: SET LOCAL ROLE admin
            HIGH SET ROLE: SET "ROLE" TO admin
            HIGH SET ROLE: SET SESSION SESSION AUTHORIZATION admin
            HIGH SET ROLE: SET role FROM CURRENT
            HIGH UNSAFE SET: SET SESSION session_replication_role = replica
            HIGH UNSAFE SET: SET track_counts = off
            HIGH PREPARE TRANSACTION: PREPARE TRANSACTION 'x'
            HIGH COMMIT PREPARED: COMMIT PREPARED 'x'
            HIGH UNKNOWN: SELEC 1
            "#,
        );
    }
}
