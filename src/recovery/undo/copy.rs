//! Loading a snapshot's rows into new tables: to look at, or to prove that they load.
//!
//! A copy has columns and nothing else, and belongs to the original's owner, with
//! whose rights it is filled. No existing table is written to or locked.

use serde::{Deserialize, Serialize};

use super::BEGIN;
use super::difference::Difference;
use super::suspend::suspend;
use super::work::Work;
use crate::recovery::contents::{self, Earlier};
use crate::recovery::manifest::{Fate, Manifest, Name, RowFile, SchemaRight, Shape, Table};
use crate::recovery::names::{NAME_BYTES, suffixed};
use crate::recovery::pinned::{ask_one, text_array, texts, unexpected};
use crate::recovery::progress::{Activity, Progress};
use crate::recovery::storage::Folder;
use crate::recovery::{Conflict, Recovery, RecoveryError, UndoError, UndoOptions, tables};
use crate::sql::quote_ident;
use crate::store::SnapshotId;
use crate::upstream::OwnSession;

const SUFFIX: &str = "_recovered";

/// Which tables to copy, and under what name. Each is `name` or `schema.name`, without quotes.
#[derive(Default)]
pub struct Wanted {
    pub table: Option<String>,
    pub name: Option<String>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Copied {
    /// The original.
    pub table: String,
    /// `None` in a trial.
    pub copy: Option<String>,
    pub rows: u64,
    /// It holds only the rows that changed.
    pub partial: bool,
    pub notes: Vec<String>,
}

/// What `copy.sql` says.
#[derive(Deserialize)]
struct Site {
    has_schema: bool,
    taken: bool,
    /// `None` if the original is gone.
    row_security: Option<bool>,
    missing_types: Vec<String>,
}

impl Recovery {
    /// Loads the rows from before a snapshot's statements into new tables, all or none.
    pub async fn restore(
        &self,
        session: &mut OwnSession,
        id: &SnapshotId,
        wanted: &Wanted,
        progress: &Progress,
    ) -> Result<Vec<Copied>, UndoError> {
        let folder = self.folder(id);
        let manifest = folder.manifest().await?;
        let copies = choose(&manifest, wanted).map_err(RecoveryError::Unsupported)?;
        load_all(session, &folder, &manifest, &copies, true, progress).await
    }

    /// Each table that `restore` would copy, with its copy's name. It asks only storage.
    pub async fn plan_restore(
        &self,
        id: &SnapshotId,
        wanted: &Wanted,
    ) -> Result<Vec<(String, String)>, UndoError> {
        let manifest = self.folder(id).manifest().await?;
        let copies = choose(&manifest, wanted).map_err(RecoveryError::Unsupported)?;
        Ok(copies
            .iter()
            .map(|(from, to)| (from.table.shape.name.to_string(), to.to_string()))
            .collect())
    }

    /// Loads every row of a snapshot into temporary tables, and rolls that back.
    pub async fn trial(
        &self,
        session: &mut OwnSession,
        id: &SnapshotId,
        progress: &Progress,
    ) -> Result<Vec<Copied>, UndoError> {
        let folder = self.folder(id);
        let manifest = folder.manifest().await?;
        let name = Name { schema: "pg_temp".into(), name: "pghold_trial".into() };
        let tables = manifest.steps.iter().flat_map(|step| &step.tables);
        let copies: Vec<_> = tables
            .map(|table| (Earlier { table, files: table.files().collect() }, name.clone()))
            .collect();
        load_all(session, &folder, &manifest, &copies, false, progress).await
    }
}

fn choose<'a>(manifest: &'a Manifest, wanted: &Wanted) -> Result<Vec<(Earlier<'a>, Name)>, String> {
    let names = |tables: &[Earlier<'_>]| {
        tables.iter().map(|t| t.table.shape.name.to_string()).collect::<Vec<_>>().join(", ")
    };
    let mut tables = contents::earlier(manifest);
    tables.retain(|earlier| !(earlier.table.partial && earlier.files.is_empty()));
    if tables.is_empty() {
        return Err("the snapshot holds no earlier rows to copy".into());
    }
    let originals: Vec<_> = tables.iter().map(|earlier| earlier.table.shape.name.clone()).collect();
    let usual = suffixed(&originals, SUFFIX);
    if let Some(typed) = &wanted.table {
        let all = names(&tables);
        tables.retain(|earlier| {
            let name = &earlier.table.shape.name;
            name.name == *typed || name.to_string() == *typed
        });
        if tables.is_empty() {
            return Err(format!("the snapshot has no rows of {typed:?}; it has {all}"));
        }
    }
    if tables.len() > 1 && (wanted.table.is_some() || wanted.name.is_some()) {
        return Err(format!("choose one table of {}", names(&tables)));
    }
    let named = |earlier: Earlier<'a>| {
        let original = &earlier.table.shape.name;
        let name = match &wanted.name {
            Some(typed) => copy_name(original, typed)?,
            None => usual[original].clone(),
        };
        Ok((earlier, name))
    };
    tables.into_iter().map(named).collect()
}

fn copy_name(original: &Name, typed: &str) -> Result<Name, String> {
    let (schema, name) = typed.split_once('.').unwrap_or((&original.schema, typed));
    let fits = |part: &str| (1..=NAME_BYTES).contains(&part.len()) && !part.contains('\0');
    if !fits(schema) || !fits(name) || schema.starts_with("pg_") {
        return Err(format!(
            "{typed:?} cannot name a copy; give NAME or SCHEMA.NAME, each of 1 to {NAME_BYTES} bytes, outside the system's schemas"
        ));
    }
    Ok(Name { schema: schema.into(), name: name.into() })
}

async fn load_all(
    session: &mut OwnSession,
    folder: &Folder,
    manifest: &Manifest,
    copies: &[(Earlier<'_>, Name)],
    keep: bool,
    progress: &Progress,
) -> Result<Vec<Copied>, UndoError> {
    let files = copies.iter().flat_map(|(earlier, _)| &earlier.files);
    progress.begin(Activity::Restoring, files.map(|file| file.rows).sum());
    session.client.batch_execute(BEGIN).await?;
    let loaded = async {
        let mut work = Work::begin(session, folder, UndoOptions::default(), progress).await?;
        let mut loaded = Vec::new();
        for (earlier, name) in copies {
            work.session.client.batch_execute("SAVEPOINT pghold_copy").await?;
            loaded.push(load(&mut work, manifest, earlier, name, keep).await?);
            // A trial needs room for one table at a time.
            let end = if keep { "RELEASE pghold_copy" } else { "ROLLBACK TO pghold_copy" };
            work.session.client.batch_execute(end).await?;
        }
        work.refuse_deferred_triggers().await?;
        Ok::<_, UndoError>(loaded)
    }
    .await;
    let end = if keep && loaded.is_ok() { "COMMIT" } else { "ROLLBACK" };
    let ended = session.client.batch_execute(end).await;
    let loaded = loaded?;
    ended?;
    Ok(loaded)
}

async fn load(
    work: &mut Work<'_>,
    manifest: &Manifest,
    Earlier { table, files }: &Earlier<'_>,
    name: &Name,
    keep: bool,
) -> Result<Copied, UndoError> {
    let original = &table.shape;
    let types = text_array(original.columns.iter().map(|column| &column.type_name));
    let params = [&*name.schema, &name.name, &original.name.quoted(), &types];
    let site: Site = ask_one(work.session, include_str!("copy.sql"), &params).await?;
    if keep && (site.taken || !site.has_schema) {
        let message = if site.taken { "this name is taken" } else { "there is no such schema" };
        return Err(UndoError::Conflicts(vec![Conflict::new(name, message)]));
    }
    let (mut shape, mut notes) = (Shape { name: name.clone(), ..original.clone() }, Vec::new());
    for column in shape.columns.iter_mut().filter(|c| site.missing_types.contains(&c.type_name)) {
        notes.push(format!(
            "column {} is text, since type {} is gone",
            column.name, column.type_name
        ));
        column.type_name = "text".into();
    }
    if table.partial && files.len() > 1 && keep {
        notes.push("a row that several statements changed is there as each found it".into());
    }

    let rights = ["USAGE", "CREATE"].map(|privilege| SchemaRight {
        role: shape.owner.clone(),
        schema: name.schema.clone(),
        privilege: privilege.into(),
    });
    let lent = suspend(work, &[], &[], &rights).await?;
    create(work, &shape).await?;
    let unchecked = suspend(work, &[name.quoted()], &[], &[]).await?;
    let encoding = manifest.steps.first().map_or("UTF8", |step| &step.encoding);
    work.agents_path = manifest.steps.first().map(|s| s.search_path.clone()).unwrap_or_default();
    work.agents_path.insert(0, original.name.schema.clone());
    let rows = fill(work, table, &shape, files, encoding).await?;
    unchecked.resume(work).await?;
    if keep && had_row_security(manifest, table, site.row_security) {
        let sql = format!("ALTER TABLE {} ENABLE ROW LEVEL SECURITY", name.quoted());
        work.execute(&shape.owner, &name.to_string(), &sql).await?;
        notes.push("row security is on, with no policy".into());
    }
    lent.resume(work).await?;
    let copy = keep.then(|| name.to_string());
    Ok(Copied { table: original.name.to_string(), copy, rows, partial: table.partial, notes })
}

/// Makes the table, and takes back what default privileges granted on it.
async fn create(work: &mut Work<'_>, shape: &Shape) -> Result<(), UndoError> {
    let name = shape.name.quoted();
    let columns: Vec<_> =
        shape.columns.iter().map(|c| format!("{} {}", quote_ident(&c.name), c.type_name)).collect();
    let sql = format!("CREATE TABLE {name} ({})", columns.join(", "));
    work.execute(&shape.owner, &shape.name.to_string(), &sql).await?;
    let object = serde_json::json!([{"kind": "TABLE", "name": name}]).to_string();
    let resets = texts(work.session, include_str!("default_grants.sql"), &[&object]).await?;
    work.session.client.batch_execute(&resets.join(";")).await?;
    // A domain's constraint may call a function.
    let oid = texts(work.session, "SELECT $1::regclass::oid::text", &[&name]).await?;
    let oid = oid.concat().parse().map_err(unexpected)?;
    Ok(tables::check_rights(work.session, &[oid], &[], Some(&work.role)).await?)
}

/// Gives the rows that Postgres then counts, which must be those that were saved.
async fn fill(
    work: &mut Work<'_>,
    original: &Table,
    copy: &Shape,
    files: &[&RowFile],
    encoding: &str,
) -> Result<u64, UndoError> {
    let label = original.shape.name.to_string();
    for &file in files {
        if copy.owner == work.role {
            work.copy_into_own(copy, encoding, file).await?;
            continue;
        }
        let before = Some(file.clone());
        let table = Table { shape: copy.clone(), before, after: None, ..original.clone() };
        let staged = Difference::stage(work, 0, &table, &copy.owner, encoding).await?;
        staged.put_back(work).await?;
        staged.discard(work).await?;
    }
    let count = format!("SELECT count(*) FROM {}", copy.name.quoted());
    let owner = work.owner(&copy.owner, &copy.name.schema).await?;
    let count = work.read(&owner, &label, &count).await?.unwrap_or_default();
    let saved: u64 = files.iter().map(|file| file.rows).sum();
    if count != saved.to_string() {
        return Err(work
            .folder
            .error(format!("{label} loaded {count} of its {saved} rows"))
            .into());
    }
    Ok(saved)
}

/// Roles such as `pg_read_all_data` need no grant, and only row security held
/// them back. Where that is not known, it is taken to have been on.
fn had_row_security(manifest: &Manifest, table: &Table, now: Option<bool>) -> bool {
    if table.fate != Fate::Dropped {
        return now != Some(false);
    }
    let name = table.shape.name.name.replace('"', "\"\"");
    let mut definitions = manifest.steps.iter().flat_map(|step| &step.dropped.definitions);
    definitions.any(|d| d.sql.contains("ENABLE ROW LEVEL SECURITY") && d.sql.contains(&name))
}
