//! What an operator's edit must keep of the agent's message, and how it is decided. Pure.

use crate::gate::assess::message::AssessedMessage;
use crate::gate::session_statements::{is_transaction_control, needs_lockstep};
use crate::policy::Decision;
use crate::sql::{Control, Statement};

/// An edit runs under its approval, and spends it, even where policy would let it through.
pub fn hold_all(assessed: &mut AssessedMessage<'_>) {
    for statement in
        assessed.statements.iter_mut().filter(|statement| !client_tracks(&statement.parsed.control))
    {
        if let Decision::Allow { snapshot, .. } = statement.decision {
            statement.decision = Decision::Approve { snapshot };
        }
    }
}

/// The client keeps track of these, and would go wrong if an edit added or left out one.
fn client_tracks(control: &Control) -> bool {
    is_transaction_control(control) || (needs_lockstep(control) && *control != Control::CopyIn)
}

/// Checks that the client would see the same changes to its connection from the edit.
pub fn check_alike(sent: &[Statement], edit: &[Statement]) -> Result<(), &'static str> {
    let controls = |statements: &[Statement]| -> Vec<Control> {
        let all = statements.iter().map(|statement| statement.control.clone());
        all.filter(|control| client_tracks(control) || *control == Control::CopyIn).collect()
    };
    if edit.iter().all(|statement| client_tracks(&statement.control)) {
        Err("the edit has no statement to run")
    } else if controls(sent) != controls(edit) {
        Err("an edit must keep the original's transaction control, PREPARE, DEALLOCATE and \
             COPY FROM STDIN, and add none")
    } else {
        Ok(())
    }
}
