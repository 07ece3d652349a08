//! Restores the values of sequences. A sequence never moves backwards.

use crate::recovery::error::RecoveryError;
use crate::recovery::format::tables::Sequence;
use crate::recovery::session::query::query_texts;
use crate::sql::quote_literal;
use crate::upstream::OwnSession;

/// Puts each sequence where it was, unless it has since gone further.
pub async fn advance(
    session: &mut OwnSession,
    sequences: &[Sequence],
) -> Result<(), RecoveryError> {
    for sequence in sequences {
        let (name, value, called) =
            (sequence.name.quoted(), sequence.last_value, sequence.is_called);
        let literal = quote_literal(&name);
        let direction = "SELECT sign(seqincrement)::text FROM pg_sequence
            WHERE seqrelid = to_regclass($1) AND $2::int8 BETWEEN seqmin AND seqmax";
        let found = query_texts(session, direction, &[&name, &value.to_string()]).await?.pop();
        let Some(sign) = found else { continue };
        let sql = format!(
            "SELECT setval({literal}, {value}, {called}) FROM {name}
             WHERE (({value})::numeric * {sign}, {called}) > (last_value::numeric * {sign}, is_called)"
        );
        session.client.batch_execute(&sql).await?;
    }
    Ok(())
}
