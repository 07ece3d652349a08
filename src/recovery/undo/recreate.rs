//! Making dropped objects again, with their rows.

use super::difference::Difference;
use super::suspend::suspend;
use super::work::{Work, unless_conflicts};
use crate::recovery::manifest::{Fate, Phase, Step, Table};
use crate::recovery::pinned::{text_array, texts};
use crate::recovery::{Conflict, Restored, UndoError};

const TAKEN: &str = "SELECT name FROM unnest($1::text[]) name WHERE to_regclass(name) IS NOT NULL";

pub async fn recreate(work: &mut Work<'_>, step: &Step) -> Result<Vec<Restored>, UndoError> {
    let objects = &step.dropped;
    if objects.definitions.is_empty() {
        return Ok(Vec::new());
    }
    let names = text_array(objects.created.iter().map(|relation| relation.name.quoted()));
    let taken = texts(work.session, TAKEN, &[&names]).await?;
    let in_the_way =
        objects.created.iter().filter(|relation| taken.contains(&relation.name.quoted()));
    let message = "something else now has this name; rename or drop it";
    unless_conflicts(
        in_the_way
            .map(|r| Conflict { table: r.name.to_string(), message: message.into() })
            .collect(),
    )?;

    let suspended = suspend(work, &[], &objects.linked, &objects.schema_rights).await?;
    let (bare, rest) = objects.around_rows();
    let (ungranted, granted) = rest.split_at(rest.partition_point(|d| d.phase < Phase::Grant));
    work.define(bare).await?;
    for table in step.tables(Fate::Dropped) {
        fill(work, step, table).await?;
    }
    work.define(ungranted).await?;
    let revokes = texts(work.session, include_str!("default_grants.sql"), &[&names]).await?;
    work.session.client.batch_execute(&revokes.join(";")).await?;
    work.define(granted).await?;
    for Table { shape, .. } in step.tables(Fate::Dropped).filter(|table| table.before.is_some()) {
        work.execute(
            &shape.owner,
            &shape.name.to_string(),
            &format!("ANALYZE {}", shape.name.quoted()),
        )
        .await?;
    }
    suspended.resume(work).await?;

    let shown = objects.created.iter().filter(|relation| matches!(relation.kind, 'r' | 'p' | 'v'));
    let restored = shown.map(|relation| {
        let table = step.tables.iter().find(|table| table.shape.name == relation.name);
        let rows = table.and_then(|table| table.before.as_ref()).map_or(0, |file| file.rows);
        Restored { name: relation.name.to_string(), action: "recreated", rows }
    });
    Ok(restored.collect())
}

async fn fill(work: &Work<'_>, step: &Step, table: &Table) -> Result<(), UndoError> {
    let (Some(file), shape) = (&table.before, &table.shape) else { return Ok(()) };
    // COPY from a client cannot run inside a function, so only an owner can use it directly.
    if shape.owner == work.role {
        return work.copy_in(&shape.name.to_string(), &shape.target(), &step.encoding, file).await;
    }
    let difference = Difference::stage(work, 0, table, &shape.owner, &step.encoding).await?;
    difference.put_back(work).await?;
    difference.discard(work).await
}
