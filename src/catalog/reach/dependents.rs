//! What a DROP takes with it, by `pg_depend`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::from_json;
use crate::catalog::{Session, SessionError};
use crate::risk::Effect;

/// Something that the statement drops.
#[derive(Serialize)]
pub struct Root<'a> {
    #[serde(flatten)]
    pub object: Object<'a>,
    pub cascade: bool,
}

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Object<'a> {
    Relation { oid: u32 },
    Column { oid: u32, name: &'a str },
    Schema { name: &'a str },
    Type { schema: Option<&'a str>, name: &'a str },
    Function { schema: Option<&'a str>, name: &'a str },
}

/// The worst that happens to one relation: `Drop`, `DropColumn` or `Alter`.
pub struct Loss {
    pub effect: Effect,
    pub columns: Vec<String>,
}

#[derive(Deserialize)]
struct Dependent {
    oid: u32,
    dropped: bool,
    column: Option<String>,
}

/// The losses by relation, those of the roots included.
pub async fn losses(
    session: &mut dyn Session,
    roots: &[Root<'_>],
) -> Result<BTreeMap<u32, Loss>, SessionError> {
    let mut losses = BTreeMap::new();
    if roots.is_empty() {
        return Ok(losses);
    }
    let asked = serde_json::to_string(roots).map_err(std::io::Error::other)?;
    let rows = session.query(include_str!("dependents.sql"), &[&asked]).await?;
    for Dependent { oid, dropped, column } in from_json(&rows)? {
        let loss = losses.entry(oid).or_insert(Loss { effect: Effect::Alter, columns: Vec::new() });
        match column {
            _ if !dropped || loss.effect == Effect::Drop => {}
            None => *loss = Loss { effect: Effect::Drop, columns: Vec::new() },
            Some(column) => {
                loss.effect = Effect::DropColumn;
                loss.columns.push(column);
            }
        }
    }
    Ok(losses)
}
