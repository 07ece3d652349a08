//! What the checks before approval found out about a later undo.

/// How much of a message an undo would reverse.
#[derive(Debug, Default)]
pub struct Coverage {
    /// There is something to save.
    pub saves: bool,
    /// What an undo would not reverse.
    pub gaps: Vec<String>,
    /// What could not be checked, and objects that an undo would fail to recreate if the
    /// statement turns out to change them.
    #[allow(dead_code)]
    pub cautions: Vec<String>,
    /// The row counts of the tables that were saved whole.
    pub counts: Vec<SavedRowCount>,
}

/// The number of rows saved from one table, not counting its partitions or children.
#[derive(Debug)]
pub struct SavedRowCount {
    pub oid: u32,
    pub rows: u64,
}
