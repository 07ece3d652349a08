//! Groups of statements that change the state of a connection.

use crate::sql::Control;

/// PREPARE, DEALLOCATE, DISCARD ALL and COPY FROM STDIN. The relay cannot predict
/// the server's state after one of these, and so must wait for its reply.
pub fn needs_lockstep(control: &Control) -> bool {
    matches!(
        control,
        Control::Prepare(_) | Control::Deallocate(_) | Control::DiscardAll | Control::CopyIn
    )
}

/// BEGIN, COMMIT, ROLLBACK, PREPARE TRANSACTION and the savepoint commands.
pub fn is_transaction_control(control: &Control) -> bool {
    !matches!(control, Control::None | Control::Set { .. } | Control::SetConstraints)
        && !needs_lockstep(control)
}

pub fn rolls_back(control: &Control) -> bool {
    matches!(control, Control::Rollback { .. } | Control::RollbackTo(_))
}
