//! What the operator asks of an undo.

#[derive(Clone, Copy, Debug, Default)]
pub struct UndoOptions {
    pub dry_run: bool,
    /// Where later writes conflict, the snapshot's rows win. Objects that cannot be recreated
    /// are left out.
    pub force: bool,
}
