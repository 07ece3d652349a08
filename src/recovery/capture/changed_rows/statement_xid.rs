//! The transaction ID that a statement leaves in `xmin` and `xmax`.

/// The XID of the savepoint in which the statement ran.
#[derive(Clone, Copy)]
pub struct StatementXid {
    pub(super) xid: u64,
    /// The statement runs code, which may have opened subtransactions with later XIDs.
    pub(super) has_subtransactions: bool,
}

impl StatementXid {
    /// The low 32 bits, as `xmin` and `xmax` show it.
    pub(super) fn short(self) -> u64 {
        self.xid & 0xffff_ffff
    }
}
