//! What a request shows of its effect.
//!
//! Its JSON is part of the stored format: a new field needs a default, and none is renamed.

use serde::{Deserialize, Serialize};

use crate::catalog::{Dependent, Lock, Sample};
use crate::risk::{Effect, Via};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Impact {
    pub tables: Vec<TableImpact>,
    pub recoverable: bool,
    /// It may change more than `tables`, and nothing is enforced.
    #[serde(default)]
    pub unbounded: bool,
    /// A digest of the functions and rules that it can run; empty for none.
    #[serde(default)]
    pub code_digest: String,
    /// The first of the objects that are dropped along with those named.
    #[serde(default)]
    pub dependents: Vec<Dependent>,
    #[serde(default)]
    pub dependent_count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableImpact {
    pub name: String,
    pub oid: u32,
    pub effect: Effect,
    pub rows: Option<u64>,
    pub exact: bool,
    /// Where `rows` is unknown only because an earlier statement may delete some of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at_most: Option<u64>,
    /// The position of its statement in the message. Older requests lack it.
    #[serde(default)]
    pub statement: Option<usize>,
    /// A digest of each row's key, if the approval is for these very rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub row_keys: Option<Vec<String>>,
    /// No filter narrows the change.
    #[serde(default)]
    pub every_row: bool,
    /// A child's rows are in its parent's count too, and a view's in its base's.
    #[serde(default)]
    pub counted_elsewhere: bool,
    #[serde(default)]
    pub via: Option<Via>,
    /// Empty for whole rows.
    #[serde(default)]
    pub columns: Vec<String>,
    #[serde(default)]
    pub table_rows: Option<u64>,
    #[serde(default)]
    pub lock: Option<Lock>,
    /// `None` if pghold cannot tell.
    #[serde(default)]
    pub rewrite: Option<bool>,
    /// For operators only.
    #[serde(default)]
    pub sample: Option<Sample>,
}

impl TableImpact {
    /// The number of rows that an approval holds the statement to.
    pub fn limit(&self) -> Option<u64> {
        self.rows.or(self.at_most).filter(|_| self.effect.is_by_row() && !self.counted_elsewhere)
    }

    /// The part of the table that changes. An insert changes none of it.
    pub fn percent(&self) -> Option<f64> {
        let (rows, of) = self.rows.zip(self.table_rows).filter(|_| self.effect > Effect::Insert)?;
        (of > 0).then(|| (rows as f64 * 100. / of as f64).min(100.))
    }
}
