//! The code in a database, and the names that lead to it.

use super::Assessment;

/// The names in a statement through which it could come to run code.
#[derive(Clone, Debug, Default)]
pub struct Mentions {}

impl Mentions {
    /// True of statements that can run no code whatever the catalog holds: BEGIN, SET, SHOW, LOCK.
    pub fn is_empty(&self) -> bool {
        todo!()
    }
}

/// What running or planning a statement can set off, apart from its own writes and theirs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exposure {
    /// Code that is not known to be harmless, or a name that the map does not have.
    pub code: bool,
    /// Code with an effect that a read-only transaction does not stop and a
    /// rollback does not undo. Implies `code`.
    pub hazard: bool,
    /// Code that Parse alone can run, such as a domain's check. Implies `code`.
    pub at_parse: bool,
}

#[derive(Debug, Default)]
pub struct CodeMap {}

impl CodeMap {
    /// Runs once for each shape and map, and on every cache miss: a few lookups, no allocation.
    pub fn exposure(&self, _mentions: &Mentions) -> Exposure {
        todo!()
    }

    /// For a parameter that a client declares to be of this type.
    pub fn type_exposure(&self, _oid: u32) -> Exposure {
        todo!()
    }
}

impl Assessment {
    /// The assessment if the functions and operators in `unknown_calls` are
    /// harmless. Other unknown reach (DO, CALL, SQL given as text) remains.
    pub fn without_calls(self) -> Self {
        todo!()
    }
}
