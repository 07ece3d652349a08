//! Switching off, within the undo's transaction, what would alter or hinder it.

use serde::Deserialize;

use super::lift::Lifted;
use super::work::Work;
use crate::recovery::UndoError;
use crate::recovery::manifest::SchemaRight;
use crate::recovery::pinned::{ask, text_array, unexpected};

#[derive(Deserialize)]
struct Switch {
    role: String,
    object: String,
    suspend: String,
    resume: String,
}

#[must_use = "what was suspended must be resumed"]
pub struct Suspended(Vec<Switch>, Lifted);

/// Silences the tables that are `written` and lifts their NOT VALID constraints, lets owners see
/// all rows of those and of the tables that are `read`, and lends owners the rights that they lack.
pub async fn suspend(
    work: &mut Work<'_>,
    written: &[String],
    read: &[String],
    rights: &[SchemaRight],
) -> Result<Suspended, UndoError> {
    let rights = serde_json::to_string(rights).map_err(unexpected)?;
    let params = [&*text_array(written), &text_array(read), &rights];
    let switches: Vec<Switch> = ask(work.session, include_str!("suspend.sql"), &params).await?;
    for switch in &switches {
        work.execute(&switch.role, &switch.object, &switch.suspend).await?;
    }
    Ok(Suspended(switches, Lifted::not_valid(work, written).await?))
}

impl Suspended {
    pub async fn resume(self, work: &mut Work<'_>) -> Result<(), UndoError> {
        self.1.put_back(work).await?;
        for switch in self.0.iter().rev() {
            work.execute(&switch.role, &switch.object, &switch.resume).await?;
        }
        Ok(())
    }
}
