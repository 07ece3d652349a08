//! Commands that concern only the connection: transactions, settings, cursors and notifications.

use crate::risk::findings::Findings;
use crate::risk::{Atomicity, Operation, RiskLevel};
use crate::sql::{Control, Kind, Statement};

pub fn command(statement: &Statement, findings: &mut Findings) {
    const TRANSACTION: &str = "it only controls the transaction";
    const CONNECTION: &str = "it affects only this connection";
    let tokens = statement.tokens();
    let (operation, reason) = match (&statement.control, tokens.bare(0)) {
        (Control::Begin, _) => ("BEGIN", TRANSACTION),
        (Control::Commit { .. }, _) => ("COMMIT", TRANSACTION),
        (Control::Rollback { .. } | Control::RollbackTo(_), _) => ("ROLLBACK", TRANSACTION),
        (Control::Savepoint(_), _) => ("SAVEPOINT", TRANSACTION),
        (Control::Release(_), _) => ("RELEASE", TRANSACTION),
        (Control::PrepareTransaction, _) => {
            findings.atomicity(Atomicity::Irreversible);
            let reason =
                "it leaves a transaction, with its locks, for another connection to finish";
            return findings.note("PREPARE TRANSACTION", RiskLevel::High, reason);
        }
        (_, "commit") => return finish_prepared("COMMIT PREPARED", findings),
        (_, "rollback") => return finish_prepared("ROLLBACK PREPARED", findings),
        (_, "prepare") => {
            super::prepared::prepare(tokens, findings);
            ("PREPARE", "it runs nothing; each EXECUTE is judged")
        }
        (_, "set") => {
            set(statement, findings);
            ("SET", CONNECTION)
        }
        (_, "reset") => ("RESET", CONNECTION),
        (_, "deallocate") => ("DEALLOCATE", CONNECTION),
        (_, "discard") => ("DISCARD", CONNECTION),
        (_, "listen") => ("LISTEN", CONNECTION),
        (_, "unlisten") => ("UNLISTEN", CONNECTION),
        (_, "close") => ("CLOSE", CONNECTION),
        (_, "wait") => ("WAIT", CONNECTION),
        (_, "show") => ("SHOW", "it only reads"),
        (_, "fetch") => ("FETCH", "its cursor was judged when it was declared"),
        (_, "move") => ("MOVE", "its cursor was judged when it was declared"),
        (_, "notify") => {
            return findings.note("NOTIFY", RiskLevel::Medium, "it sends a notification");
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
    let effect = match name {
        "role" | "session_authorization" => {
            return findings.note("SET ROLE", RiskLevel::High, "it changes whose rights apply");
        }
        "session_replication_role" | "event_triggers" => "can switch off triggers and foreign keys",
        "track_counts" => "can switch off the counts that measure a write",
        "allow_system_table_mods" | "allow_in_place_tablespaces" => {
            "opens the system up to changes"
        }
        "zero_damaged_pages" | "ignore_checksum_failure" => {
            "lets a read destroy or pass damaged data"
        }
        "lo_compat_privileges" => "switches off the rights on large objects",
        "dynamic_library_path"
        | "extension_control_path"
        | "extension_destdir"
        | "local_preload_libraries"
        | "session_preload_libraries"
        | "output_plugin_libraries" => "chooses the code that the server loads",
        _ => return,
    };
    findings.note("UNSAFE SET", RiskLevel::High, format!("{name} {effect}"));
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
