//! What a DROP takes with it, by `pg_depend`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::route::Route;
use crate::risk::{Effect, ObjectKind, Target, Via};
use crate::upstream::{Session, SessionError, from_json};

const LOSSES: &str = concat!(include_str!("dependents.sql"), include_str!("losses.sql"));
const LISTING: &str = concat!(include_str!("dependents.sql"), include_str!("listing.sql"));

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
struct Lost {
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
    let rows = session.query(LOSSES, &[&asked]).await?;
    for Lost { oid, dropped, column } in from_json(&rows)? {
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

/// An object that is dropped along with what a statement names.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Dependent {
    /// As Postgres calls it: `view`, `table constraint`.
    pub kind: String,
    pub name: String,
}

/// The first hundred dependents, those that need CASCADE first, and how many there are.
pub async fn listing(
    session: &mut dyn Session,
    roots: &[Root<'_>],
) -> Result<(Vec<Dependent>, u64), SessionError> {
    if roots.is_empty() {
        return Ok((Vec::new(), 0));
    }
    let asked = serde_json::to_string(roots).map_err(std::io::Error::other)?;
    let listed: Vec<(Dependent, u64)> = from_json(&session.query(LISTING, &[&asked]).await?)?;
    let total = listed.first().map_or(0, |(_, total)| *total);
    Ok((listed.into_iter().map(|(dependent, _)| dependent).collect(), total))
}

/// What a statement drops by name, with the partitions and children that go too.
pub fn roots<'a>(targets: &'a [Target], routes: &'a [Route]) -> Vec<Root<'a>> {
    let mut roots = Vec::new();
    for target in targets.iter().filter(|target| target.effect == Effect::Drop) {
        let (schema, name) = (target.name.schema.as_deref(), target.name.name.as_str());
        let object = match target.kind {
            ObjectKind::Schema => Object::Schema { name },
            ObjectKind::Type => Object::Type { schema, name },
            ObjectKind::Function => Object::Function { schema, name },
            ObjectKind::Other | ObjectKind::Relation => continue,
        };
        roots.push(Root { object, cascade: target.cascade });
    }
    for route in routes.iter().filter(|route| route.via != Via::Dependency) {
        let (oid, cascade) = (route.oid, route.cascade);
        match route.effect {
            Effect::Drop => roots.push(Root { object: Object::Relation { oid }, cascade }),
            Effect::DropColumn => roots.extend(
                (route.columns.iter())
                    .map(|name| Root { object: Object::Column { oid, name }, cascade }),
            ),
            _ => {}
        }
    }
    roots
}
