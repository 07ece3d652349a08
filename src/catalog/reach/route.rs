//! One way in which a statement reaches a relation.

use crate::risk::{Effect, Via};

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Route {
    pub oid: u32,
    pub effect: Effect,
    pub via: Via,
    /// The route that led here.
    pub from: Option<usize>,
    /// The index of the target that it all began with; `None` for what a DROP takes along.
    pub target: Option<usize>,
    /// The last foreign key on the route.
    pub constraint: Option<u32>,
    /// Inheritance children are left alone.
    pub only: bool,
    pub cascade: bool,
    /// An UPDATE may move rows between partitions, which deletes and inserts them.
    pub moves_rows: bool,
    pub every_row: bool,
    pub columns: Vec<String>,
}

impl Route {
    pub fn writes_rows(&self) -> bool {
        self.effect.is_by_row()
    }
}
