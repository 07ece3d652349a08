//! Temporary changes that an undo makes within its transaction: disabled triggers and rules,
//! unforced row security, and grants on schemas.

use serde::Deserialize;

use super::dropped_checks::DroppedChecks;
use super::error::UndoError;
use super::transaction::UndoTransaction;
use crate::recovery::format::objects::SchemaRight;
use crate::recovery::session::query::{query_rows, text_array, unexpected};

#[derive(Deserialize)]
struct Override {
    role: String,
    object: String,
    suspend: String,
    resume: String,
}

#[must_use = "what was suspended must be resumed"]
pub struct Overrides(Vec<Override>, DroppedChecks);

/// Disables the triggers and rules of the `written` tables, and drops their NOT VALID
/// constraints. Lets owners see all rows of those and of the `read` tables. Grants owners the
/// `rights` that they lack.
pub async fn apply_overrides(
    undo: &mut UndoTransaction<'_>,
    written: &[String],
    read: &[String],
    rights: &[SchemaRight],
) -> Result<Overrides, UndoError> {
    let rights = serde_json::to_string(rights).map_err(unexpected)?;
    let params = [&*text_array(written), &text_array(read), &rights];
    let overrides: Vec<Override> =
        query_rows(undo.session, include_str!("overrides.sql"), &params).await?;
    for change in &overrides {
        undo.execute(&change.role, &change.object, &change.suspend).await?;
    }
    Ok(Overrides(overrides, DroppedChecks::not_valid(undo, written).await?))
}

impl Overrides {
    pub async fn reset(self, undo: &mut UndoTransaction<'_>) -> Result<(), UndoError> {
        self.1.put_back(undo).await?;
        for change in self.0.iter().rev() {
            undo.execute(&change.role, &change.object, &change.resume).await?;
        }
        Ok(())
    }
}
