//! Statement and catalog facts to assessment. Pure.

mod assessment;
mod facts;

pub use assessment::*;
pub use facts::*;

use crate::sql::Statement;

/// Assesses a statement from its text alone.
pub fn assess(statement: &Statement) -> Assessment {
    todo!()
}

/// Assesses `statement`, whose `Assessment::executes` named a prepared
/// statement. `source` is that statement's text in `pg_prepared_statements`:
/// the statement itself, or a whole message that holds its PREPARE. Also gives
/// the text of what would run.
pub fn assess_execute(statement: &Statement, source: &crate::sql::Script) -> (Assessment, String) {
    todo!()
}

/// Adjusts an assessment by what the catalog says, and records the facts in it.
pub fn refine(assessment: &mut Assessment, facts: Facts, limits: &Limits) {
    todo!()
}

/// The policy's thresholds for IMPACT_CRITICAL.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub max_rows: u64,
    pub max_percent: f64,
    pub protected_tables: Vec<crate::sql::ObjectName>,
    pub protected_columns: Vec<(crate::sql::ObjectName, String)>,
}
