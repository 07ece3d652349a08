//! Reads the current values of sequences. The session must be pinned.

use serde::Deserialize;

use crate::recovery::error::RecoveryError;
use crate::recovery::format::name::Name;
use crate::recovery::format::tables::Sequence;
use crate::recovery::session::query::{oid_array, query_rows};
use crate::sql::quote_literal;
use crate::upstream::Session;

#[derive(Deserialize)]
struct Readable {
    #[serde(flatten)]
    name: Name,
    readable: bool,
}

/// The current values of the sequences among `dropped`, and of those owned by the `truncated`
/// tables.
pub async fn sequences(
    session: &mut dyn Session,
    dropped: &[u32],
    truncated: &[u32],
) -> Result<Vec<Sequence>, RecoveryError> {
    if dropped.is_empty() && truncated.is_empty() {
        return Ok(Vec::new());
    }
    let params = [&*oid_array(dropped), &oid_array(truncated)];
    let found: Vec<Readable> = query_rows(session, include_str!("sequences.sql"), &params).await?;
    let hidden = found.iter().filter(|sequence| !sequence.readable);
    let why = |s: &Readable| format!("sequence {}: this role may not read it", s.name);
    RecoveryError::unless_empty(&hidden.map(why).collect::<Vec<_>>())?;
    let names: Vec<_> = found.into_iter().map(|sequence| sequence.name).collect();
    let position = |sequence: &Name| {
        let (schema, name) = (quote_literal(&sequence.schema), quote_literal(&sequence.name));
        format!(
            "SELECT {schema} AS schema, {name} AS name, last_value, is_called FROM {}",
            sequence.quoted()
        )
    };
    let mut sequences = Vec::new();
    for group in names.chunks(200) {
        let sql = group.iter().map(position).collect::<Vec<_>>().join(" UNION ALL ");
        sequences.extend(query_rows::<Sequence>(session, &sql, &[]).await?);
    }
    Ok(sequences)
}
