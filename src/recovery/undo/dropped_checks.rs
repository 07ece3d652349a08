//! Drops the constraints that saved rows may violate while those rows are written, and adds
//! them back.

use serde::Deserialize;

use super::error::UndoError;
use super::transaction::UndoTransaction;
use crate::recovery::definitions::inventory::{MUTABLE_CHECKS, Roots};
use crate::recovery::definitions::uses;
use crate::recovery::format::objects::{self, Definition, Objects};
use crate::recovery::session::query::{query_rows, text_array};

/// A row of `dropped_checks.sql`.
#[derive(Deserialize)]
struct Constraint {
    identity: String,
    /// `None` if dropping the parent's constraint drops this one.
    drop: Option<String>,
    /// Adding the parent's constraint back does not add this one.
    own: bool,
    comment: Option<String>,
    definition: Definition,
}

#[derive(Default)]
#[must_use = "what was lifted must be put back"]
pub struct DroppedChecks {
    constraints: Vec<Constraint>,
    uses: objects::Uses,
}

impl DroppedChecks {
    /// Drops the NOT VALID constraints of these tables, and of the domains that they use.
    pub async fn not_valid(
        undo: &mut UndoTransaction<'_>,
        tables: &[String],
    ) -> Result<Self, UndoError> {
        Self::drop_matching(undo, tables, false, "").await
    }

    /// Drops the validated checks whose result may have changed. Adding these back scans the
    /// tables.
    pub async fn mutable(
        undo: &mut UndoTransaction<'_>,
        tables: &[String],
    ) -> Result<Self, UndoError> {
        let known = undo.mutable_checks.as_ref().map(text_array).unwrap_or_default();
        Self::drop_matching(undo, tables, true, &known).await
    }

    /// Like `mutable`, but includes the checks that the snapshot does not name.
    pub async fn all_mutable(
        undo: &mut UndoTransaction<'_>,
        tables: &[String],
    ) -> Result<Self, UndoError> {
        Self::drop_matching(undo, tables, true, "").await
    }

    async fn drop_matching(
        undo: &mut UndoTransaction<'_>,
        tables: &[String],
        mutable: bool,
        known: &str,
    ) -> Result<Self, UndoError> {
        if tables.is_empty() {
            return Ok(Self::default());
        }
        let sql = format!(
            "WITH RECURSIVE fallible AS NOT MATERIALIZED ({MUTABLE_CHECKS}), {}",
            include_str!("dropped_checks.sql")
        );
        let params = [&*text_array(tables), &mutable.to_string(), known];
        let constraints: Vec<Constraint> = query_rows(undo.session, &sql, &params).await?;
        let identities: Vec<_> = constraints.iter().map(|c| c.identity.as_str()).collect();
        let uses = uses::uses(undo.session, Roots::Identities(&identities)).await?;
        for Constraint { drop, definition, .. } in &constraints {
            if let Some((sql, owner)) = drop.as_ref().zip(definition.role.as_ref()) {
                undo.execute(owner, &definition.relation, sql).await?;
            }
        }
        Ok(Self { constraints, uses })
    }

    pub fn is_empty(&self) -> bool {
        self.constraints.is_empty()
    }

    /// Adds the constraints back. `UndoTransaction::validate` later validates those that were
    /// valid, if the rows allow.
    pub async fn put_back(self, undo: &mut UndoTransaction<'_>) -> Result<(), UndoError> {
        if self.is_empty() {
            return Ok(());
        }
        // Children first: a parent's constraint adopts theirs, and is added to the others.
        let (own, inherited): (Vec<_>, Vec<_>) = self.constraints.iter().rev().partition(|c| c.own);
        let definitions = own.iter().map(|c| c.definition.clone()).collect();
        let objects = Objects { definitions, uses: Some(self.uses), ..Objects::default() };
        undo.define(&objects, ..).await?;
        let validated = inherited.iter().filter(|c| c.definition.validate.is_some());
        undo.definition_state.unvalidated.extend(validated.map(|c| c.definition.clone()));
        for Constraint { comment, definition, .. } in &self.constraints {
            if let Some((sql, owner)) = comment.as_ref().zip(definition.role.as_ref()) {
                undo.execute(owner, &definition.relation, sql).await?;
            }
        }
        undo.compare_uses(&objects.uses.unwrap_or_default()).await
    }
}
