//! Dropping the checks that saved rows may break, for as long as those rows are written.

use serde::Deserialize;

use super::work::Work;
use crate::recovery::UndoError;
use crate::recovery::constraints::FALLIBLE;
use crate::recovery::definitions::{self, Roots};
use crate::recovery::manifest::{Definition, Objects};
use crate::recovery::pinned::{ask, text_array};

/// A row of `lift.sql`.
#[derive(Deserialize)]
struct Constraint {
    identity: String,
    /// `None` if it goes with its parent's.
    drop: Option<String>,
    /// It does not come back with its parent's.
    own: bool,
    comment: Option<String>,
    definition: Definition,
}

#[derive(Default)]
#[must_use = "what was lifted must be put back"]
pub struct Lifted {
    constraints: Vec<Constraint>,
    uses: definitions::Uses,
}

impl Lifted {
    /// The NOT VALID constraints of these tables, and of the domains in them.
    pub async fn not_valid(work: &mut Work<'_>, tables: &[String]) -> Result<Self, UndoError> {
        Self::lift(work, tables, false, "").await
    }

    /// Their validated checks whose result may have changed. Putting these back scans the tables.
    pub async fn fallible(work: &mut Work<'_>, tables: &[String]) -> Result<Self, UndoError> {
        let known = work.fallible_checks.as_ref().map(text_array).unwrap_or_default();
        Self::lift(work, tables, true, &known).await
    }

    /// The same, with those that the snapshot does not name.
    pub async fn all_fallible(work: &mut Work<'_>, tables: &[String]) -> Result<Self, UndoError> {
        Self::lift(work, tables, true, "").await
    }

    async fn lift(
        work: &mut Work<'_>,
        tables: &[String],
        fallible: bool,
        known: &str,
    ) -> Result<Self, UndoError> {
        if tables.is_empty() {
            return Ok(Self::default());
        }
        let sql = format!(
            "WITH RECURSIVE fallible AS NOT MATERIALIZED ({FALLIBLE}), {}",
            include_str!("lift.sql")
        );
        let params = [&*text_array(tables), &fallible.to_string(), known];
        let constraints: Vec<Constraint> = ask(work.session, &sql, &params).await?;
        let identities: Vec<_> = constraints.iter().map(|c| c.identity.as_str()).collect();
        let uses = definitions::uses(work.session, Roots::Identities(&identities)).await?;
        for Constraint { drop, definition, .. } in &constraints {
            if let Some((sql, owner)) = drop.as_ref().zip(definition.role.as_ref()) {
                work.execute(owner, &definition.relation, sql).await?;
            }
        }
        Ok(Self { constraints, uses })
    }

    pub fn is_empty(&self) -> bool {
        self.constraints.is_empty()
    }

    /// Those that were validated are so again after `Work::validate`, if the rows allow.
    pub async fn put_back(self, work: &mut Work<'_>) -> Result<(), UndoError> {
        if self.is_empty() {
            return Ok(());
        }
        // Children first: a parent's constraint adopts theirs, and is added to the others.
        let (own, inherited): (Vec<_>, Vec<_>) = self.constraints.iter().rev().partition(|c| c.own);
        let definitions = own.iter().map(|c| c.definition.clone()).collect();
        let objects = Objects { definitions, uses: Some(self.uses), ..Objects::default() };
        work.define(&objects, ..).await?;
        let validated = inherited.iter().filter(|c| c.definition.validate.is_some());
        work.defining.unvalidated.extend(validated.map(|c| c.definition.clone()));
        for Constraint { comment, definition, .. } in &self.constraints {
            if let Some((sql, owner)) = comment.as_ref().zip(definition.role.as_ref()) {
                work.execute(owner, &definition.relation, sql).await?;
            }
        }
        work.compare_uses(&objects.uses.unwrap_or_default()).await
    }
}
