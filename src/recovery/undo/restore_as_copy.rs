//! Loads a snapshot's rows into new tables, for someone to inspect or to prove that they load.
//!
//! A copy has columns and nothing else. It belongs to the original's owner, and is filled with
//! that owner's privileges. No existing table is written to or locked.

use serde::{Deserialize, Serialize};

use super::error::{Conflict, UndoError};
use super::options::UndoOptions;
use super::overrides::apply_overrides;
use super::row_difference::RowDifference;
use super::transaction::{BEGIN, UndoTransaction};
use crate::recovery::contents::{self, EarlierRows};
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::Manifest;
use crate::recovery::format::name::{NAME_BYTES, Name, suffixed};
use crate::recovery::format::objects::SchemaRight;
use crate::recovery::format::tables::{Fate, RowFile, Table, TableLayout};
use crate::recovery::handle::Recovery;
use crate::recovery::progress::{Activity, Progress};
use crate::recovery::session::query::{query_one, query_texts, text_array, unexpected};
use crate::recovery::storage::folder::Folder;
use crate::recovery::tables::rights;
use crate::sql::quote_ident;
use crate::store::SnapshotId;
use crate::upstream::{OwnSession, Savepoint};

const SUFFIX: &str = "_recovered";
const PER_TABLE: Savepoint = Savepoint("pghold_copy");

/// Which tables to copy, and under what name. Each is `name` or `schema.name`, without quotes.
#[derive(Default)]
pub struct CopyOptions {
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

/// What `restore_as_copy.sql` says.
#[derive(Deserialize)]
struct Destination {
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
        wanted: &CopyOptions,
        progress: &Progress,
    ) -> Result<Vec<Copied>, UndoError> {
        let folder = self.folder(id);
        let manifest = folder.manifest().await?;
        let copies = choose(&manifest, wanted).map_err(RecoveryError::Unsupported)?;
        load_all(session, &folder, &manifest, &copies, true, progress).await
    }

    /// Each table that `restore` would copy, with the name of its copy. Reads only storage.
    pub async fn plan_restore(
        &self,
        id: &SnapshotId,
        wanted: &CopyOptions,
    ) -> Result<Vec<(String, String)>, UndoError> {
        let manifest = self.folder(id).manifest().await?;
        let copies = choose(&manifest, wanted).map_err(RecoveryError::Unsupported)?;
        Ok(copies
            .iter()
            .map(|(from, to)| (from.table.layout.name.to_string(), to.to_string()))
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
            .map(|table| (EarlierRows { table, files: table.files().collect() }, name.clone()))
            .collect();
        load_all(session, &folder, &manifest, &copies, false, progress).await
    }
}

fn choose<'a>(
    manifest: &'a Manifest,
    wanted: &CopyOptions,
) -> Result<Vec<(EarlierRows<'a>, Name)>, String> {
    let names = |tables: &[EarlierRows<'_>]| {
        tables.iter().map(|t| t.table.layout.name.to_string()).collect::<Vec<_>>().join(", ")
    };
    let mut tables = contents::earlier(manifest);
    tables.retain(|earlier| !(earlier.table.partial && earlier.files.is_empty()));
    if tables.is_empty() {
        return Err("the snapshot holds no earlier rows to copy".into());
    }
    let originals: Vec<_> =
        tables.iter().map(|earlier| earlier.table.layout.name.clone()).collect();
    let usual = suffixed(&originals, SUFFIX);
    if let Some(typed) = &wanted.table {
        let all = names(&tables);
        tables.retain(|earlier| {
            let name = &earlier.table.layout.name;
            name.name == *typed || name.to_string() == *typed
        });
        if tables.is_empty() {
            return Err(format!("the snapshot has no rows of {typed:?}; it has {all}"));
        }
    }
    if tables.len() > 1 && (wanted.table.is_some() || wanted.name.is_some()) {
        return Err(format!("choose one table of {}", names(&tables)));
    }
    let named = |earlier: EarlierRows<'a>| {
        let original = &earlier.table.layout.name;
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
    copies: &[(EarlierRows<'_>, Name)],
    keep: bool,
    progress: &Progress,
) -> Result<Vec<Copied>, UndoError> {
    let files = copies.iter().flat_map(|(earlier, _)| &earlier.files);
    progress.begin(Activity::Restoring, files.map(|file| file.rows).sum());
    session.client.batch_execute(BEGIN).await?;
    let loaded = async {
        let mut undo =
            UndoTransaction::begin(session, folder, UndoOptions::default(), progress).await?;
        let mut loaded = Vec::new();
        for (earlier, name) in copies {
            PER_TABLE.begin(undo.session, &[]).await?;
            loaded.push(load(&mut undo, manifest, earlier, name, keep).await?);
            // A trial rolls back each table, so that it needs space for only one at a time.
            if keep {
                PER_TABLE.release(undo.session).await?;
            } else {
                undo.session.client.batch_execute(&format!("ROLLBACK TO {}", PER_TABLE.0)).await?;
            }
        }
        undo.refuse_deferred_triggers().await?;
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
    undo: &mut UndoTransaction<'_>,
    manifest: &Manifest,
    EarlierRows { table, files }: &EarlierRows<'_>,
    name: &Name,
    keep: bool,
) -> Result<Copied, UndoError> {
    let original = &table.layout;
    let types = text_array(original.columns.iter().map(|column| &column.type_name));
    let params = [&*name.schema, &name.name, &original.name.quoted(), &types];
    let destination: Destination =
        query_one(undo.session, include_str!("restore_as_copy.sql"), &params).await?;
    if keep && (destination.taken || !destination.has_schema) {
        let message =
            if destination.taken { "this name is taken" } else { "there is no such schema" };
        return Err(UndoError::Conflicts(vec![Conflict::new(name, message)]));
    }
    let (mut layout, mut notes) =
        (TableLayout { name: name.clone(), ..original.clone() }, Vec::new());
    for column in
        layout.columns.iter_mut().filter(|c| destination.missing_types.contains(&c.type_name))
    {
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
        role: layout.owner.clone(),
        schema: name.schema.clone(),
        privilege: privilege.into(),
    });
    let granted = apply_overrides(undo, &[], &[], &rights).await?;
    create(undo, &layout).await?;
    let unchecked = apply_overrides(undo, &[name.quoted()], &[], &[]).await?;
    let encoding = manifest.steps.first().map_or("UTF8", |step| &step.encoding);
    undo.agents_path = manifest.steps.first().map(|s| s.search_path.clone()).unwrap_or_default();
    undo.agents_path.insert(0, original.name.schema.clone());
    let rows = fill(undo, table, &layout, files, encoding).await?;
    unchecked.reset(undo).await?;
    if keep && had_row_security(manifest, table, destination.row_security) {
        let sql = format!("ALTER TABLE {} ENABLE ROW LEVEL SECURITY", name.quoted());
        undo.execute(&layout.owner, &name.to_string(), &sql).await?;
        notes.push("row security is on, with no policy".into());
    }
    granted.reset(undo).await?;
    let copy = keep.then(|| name.to_string());
    Ok(Copied { table: original.name.to_string(), copy, rows, partial: table.partial, notes })
}

/// Creates the table, and revokes what default privileges granted on it.
async fn create(undo: &mut UndoTransaction<'_>, layout: &TableLayout) -> Result<(), UndoError> {
    let name = layout.name.quoted();
    let columns: Vec<_> = layout
        .columns
        .iter()
        .map(|c| format!("{} {}", quote_ident(&c.name), c.type_name))
        .collect();
    let sql = format!("CREATE TABLE {name} ({})", columns.join(", "));
    undo.execute(&layout.owner, &layout.name.to_string(), &sql).await?;
    let object = serde_json::json!([{"kind": "TABLE", "name": name}]).to_string();
    let resets = query_texts(undo.session, include_str!("default_grants.sql"), &[&object]).await?;
    undo.session.client.batch_execute(&resets.join(";")).await?;
    // A domain's constraint may call a function.
    let oid = query_texts(undo.session, "SELECT $1::regclass::oid::text", &[&name]).await?;
    let oid = oid.concat().parse().map_err(unexpected)?;
    Ok(rights::check_rights(undo.session, &[oid], &[], Some(&undo.role)).await?)
}

/// Loads the rows and returns their count, which must equal the number saved.
async fn fill(
    undo: &mut UndoTransaction<'_>,
    original: &Table,
    copy: &TableLayout,
    files: &[&RowFile],
    encoding: &str,
) -> Result<u64, UndoError> {
    let label = original.layout.name.to_string();
    for &file in files {
        if copy.owner == undo.role {
            undo.copy_into_own(copy, encoding, file).await?;
            continue;
        }
        let before = Some(file.clone());
        let table = Table { layout: copy.clone(), before, after: None, ..original.clone() };
        let staged = RowDifference::stage(undo, 0, &table, &copy.owner, encoding).await?;
        staged.put_back(undo).await?;
        staged.discard(undo).await?;
    }
    let count = format!("SELECT count(*) FROM {}", copy.name.quoted());
    let owner = undo.owner(&copy.owner, &copy.name.schema).await?;
    let count = undo.read(&owner, &label, &count).await?.unwrap_or_default();
    let saved: u64 = files.iter().map(|file| file.rows).sum();
    if count != saved.to_string() {
        return Err(undo
            .folder
            .error(format!("{label} loaded {count} of its {saved} rows"))
            .into());
    }
    Ok(saved)
}

/// Whether the original had row security. The copy then needs it too, since roles such as
/// `pg_read_all_data` need no grant. If it is not known, assumes that it had.
fn had_row_security(manifest: &Manifest, table: &Table, now: Option<bool>) -> bool {
    if table.fate != Fate::Dropped {
        return now != Some(false);
    }
    let name = table.layout.name.name.replace('"', "\"\"");
    let mut definitions = manifest.steps.iter().flat_map(|step| &step.dropped.definitions);
    definitions.any(|d| d.sql.contains("ENABLE ROW LEVEL SECURITY") && d.sql.contains(&name))
}
