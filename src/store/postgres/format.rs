//! The schema `pghold` in the state database, and its format.

use super::connection::{Connection, failed};
use crate::store::error::StoreError;
use crate::store::tables::db::{Access, Db, values};

/// Step n takes the schema from format n to n + 1. A step that has shipped is never edited.
pub const MIGRATIONS: &[&str] = &[include_str!("format_1.sql")];

/// Those in which any text can be stored.
pub const ENCODINGS: [&str; 2] = ["UTF8", "SQL_ASCII"];

/// Creates or upgrades the schema. Of nodes that start together, one does it.
pub fn prepare(connection: &Connection) -> Result<(), StoreError> {
    let db: &dyn Db = connection;
    if db.value::<i64>("SELECT pg_is_in_recovery()", &[])? == 1 {
        return Err(failed("it is a standby; name the primary"));
    }
    let encoding: String = db.value("SELECT current_setting('server_encoding')", &[])?;
    if !ENCODINGS.contains(&&*encoding) {
        return Err(failed(format!("its encoding is {encoding}; create one with ENCODING 'UTF8'")));
    }
    db.transact(Access::Write, |_| migrate(connection), |()| true)
}

fn migrate(connection: &Connection) -> Result<(), StoreError> {
    let db: &dyn Db = connection;
    db.lock(&["format"])?;
    let has = |sql| db.value::<i64>(sql, &[]).map(|count| count > 0);
    if !has("SELECT count(*) FROM pg_namespace WHERE nspname = 'pghold'")? {
        connection.script("CREATE SCHEMA pghold").map_err(|error| {
            StoreError(format!("{error}; make the role of --state the owner of its database"))
        })?;
    }
    if !has("SELECT count(*) FROM pg_tables WHERE schemaname = 'pghold' AND tablename = 'format'")?
    {
        connection.script("CREATE TABLE pghold.format AS SELECT 0::int8 AS version")?;
    }
    let format: u32 = db.value("SELECT version FROM pghold.format", &[])?;
    let Some(steps) = MIGRATIONS.get(format as usize..) else {
        return Err(failed(format!(
            "a newer pghold wrote it (format {format}; this one reads up to {}); upgrade pghold",
            MIGRATIONS.len()
        )));
    };
    for (step, reached) in steps.iter().zip(format + 1..) {
        connection.script(&format!("SET LOCAL search_path = pghold, pg_temp; {step}"))?;
        db.change("UPDATE pghold.format SET version = ?", &values![reached])?;
    }
    Ok(())
}
