//! Putting sequences where they were. None moves back.

use crate::catalog::OwnSession;
use crate::recovery::RecoveryError;
use crate::recovery::manifest::{Relation, Sequence};
use crate::recovery::pinned::texts;
use crate::sql::quote_literal;

/// Each with whether the undo made it, so that its own position means nothing.
#[derive(Default)]
pub struct Positions(Vec<(Sequence, bool)>);

impl Positions {
    pub fn add(&mut self, sequences: &[Sequence], made: &[Relation]) {
        for sequence in sequences {
            let fresh = made.iter().any(|relation| relation.name == sequence.name)
                && self.0.iter().all(|(known, _)| known.name != sequence.name);
            self.0.push((sequence.clone(), fresh));
        }
    }

    /// Puts each sequence where it was, unless it has since gone further.
    pub async fn advance(&self, session: &mut OwnSession) -> Result<(), RecoveryError> {
        for (sequence, fresh) in &self.0 {
            let (name, value, called) =
                (sequence.name.quoted(), sequence.last_value, sequence.is_called);
            let literal = quote_literal(&name);
            let direction = "SELECT sign(seqincrement)::text FROM pg_sequence
                WHERE seqrelid = to_regclass($1) AND $2::int8 BETWEEN seqmin AND seqmax";
            let found = texts(session, direction, &[&name, &value.to_string()]).await?.pop();
            let Some(sign) = found else { continue };
            let sql = format!(
                "SELECT setval({literal}, {value}, {called}) FROM {name}
                 WHERE {fresh} OR (({value})::numeric * {sign}, {called}) > (last_value::numeric * {sign}, is_called)"
            );
            session.client.batch_execute(&sql).await?;
        }
        Ok(())
    }
}
