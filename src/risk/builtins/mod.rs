//! Postgres's built-in functions, operators and catalogs, with each function classed by its effect.

use std::sync::LazyLock;

use foldhash::{HashMap, HashSet};

use crate::sql::{ObjectName, sections};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Harmless,
    /// Harmless, and may return many rows.
    HarmlessSet,
    /// Harmless itself, but runs the code of a view or type that an argument names.
    Indirect,
    Nextval,
    Notify,
    SetConfig,
    LargeObjectWrite,
    Administration,
    Setval,
    Signal,
    IrreversibleAdministration,
    ServerFileAccess,
    RunsSql,
    LeavesDatabase,
    /// Has no hidden effect in the database, but makes another system act.
    SendsRequest,
}

#[derive(Default)]
struct Builtins {
    functions: HashMap<&'static str, Function>,
    extensions: HashMap<&'static str, Function>,
    known_extensions: HashSet<&'static str>,
    operators: HashSet<&'static str>,
    catalogs: HashSet<&'static str>,
}

static BUILTINS: LazyLock<Builtins> = LazyLock::new(|| {
    let mut all = Builtins::default();
    let lists = [include_str!("names.txt"), include_str!("volatile.txt")];
    for (section, name) in lists.into_iter().flat_map(sections) {
        match section {
            "operator" => _ = all.operators.insert(name),
            "catalog" => _ = all.catalogs.insert(name),
            _ => all.functions.extend(class(section).map(|class| (name, class))),
        }
    }
    for (section, name) in sections(include_str!("extensions.txt")) {
        match section {
            "known extensions" => _ = all.known_extensions.insert(name),
            _ => all.extensions.extend(class(section).map(|class| (name, class))),
        }
    }
    all
});

fn class(section: &str) -> Option<Function> {
    Some(match section {
        "harmless" => Function::Harmless,
        "harmless set" => Function::HarmlessSet,
        "indirect" => Function::Indirect,
        "nextval" => Function::Nextval,
        "notify" => Function::Notify,
        "set_config" => Function::SetConfig,
        "large object write" => Function::LargeObjectWrite,
        "administration" => Function::Administration,
        "setval" => Function::Setval,
        "signal" => Function::Signal,
        "irreversible administration" => Function::IrreversibleAdministration,
        "server file access" => Function::ServerFileAccess,
        "runs sql" => Function::RunsSql,
        "leaves the database" => Function::LeavesDatabase,
        "sends a request" => Function::SendsRequest,
        _ => return None,
    })
}

/// `None` for a function that is not built in.
pub fn function(schema: Option<&str>, name: &str) -> Option<Function> {
    match (schema, name) {
        (None | Some("pg_catalog"), _) => BUILTINS.functions.get(name).copied(),
        // Drivers' metadata queries borrow these from the standard views.
        (Some("information_schema"), "_pg_expandarray") => Some(Function::HarmlessSet),
        (
            Some("information_schema"),
            "_pg_char_max_length"
            | "_pg_char_octet_length"
            | "_pg_datetime_precision"
            | "_pg_index_position"
            | "_pg_interval_type"
            | "_pg_numeric_precision"
            | "_pg_numeric_precision_radix"
            | "_pg_numeric_scale"
            | "_pg_truetypid"
            | "_pg_truetypmod",
        ) => Some(Function::Harmless),
        _ => None,
    }
}

/// The class of an extension's C function, by its name in any schema.
pub fn extension_function(name: &str) -> Option<Function> {
    BUILTINS.extensions.get(name).copied()
}

/// The class of a function, or of an insert into a table, in an extension's own schema.
pub fn extension_object(schema: &str, name: &str) -> Option<Function> {
    BUILTINS.extensions.get(format!("{schema}.{name}").as_str()).copied()
}

/// Whether the extension's C functions, except those that `extension_function` lists, are known to
/// have no effect outside the transaction.
pub fn is_known_extension(name: &str) -> bool {
    BUILTINS.known_extensions.contains(name)
}

/// The built-in functions that are not harmless.
pub fn notable_functions() -> impl Iterator<Item = &'static str> {
    let notable = |class: &Function| !matches!(class, Function::Harmless | Function::HarmlessSet);
    BUILTINS.functions.iter().filter(move |(_, class)| notable(class)).map(|(name, _)| *name)
}

pub fn is_operator(schema: Option<&str>, name: &str) -> bool {
    matches!(schema, None | Some("pg_catalog")) && BUILTINS.operators.contains(name)
}

pub fn is_system_schema(schema: &str) -> bool {
    matches!(schema, "pg_catalog" | "information_schema" | "pg_toast")
}

pub fn is_catalog(table: &ObjectName) -> bool {
    match &table.schema {
        Some(schema) => is_system_schema(schema),
        None => BUILTINS.catalogs.contains(table.name.as_str()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_of_the_running_server_is_accounted_for() {
        let database = crate::test_postgres::shared().database("");
        let missing = |sql: &str, known: &dyn Fn(&str) -> bool| {
            let names = database.sql(sql);
            assert!(names.lines().count() > 50, "{sql}");
            let missing: Vec<&str> = names.lines().filter(|name| !known(name)).collect();
            assert!(missing.is_empty(), "not listed, from {sql}: {}", missing.join(" "));
        };
        let functions =
            "SELECT proname FROM pg_proc WHERE pronamespace = 'pg_catalog'::regnamespace";
        let classed: HashSet<&str> = sections(include_str!("volatile.txt")).map(|e| e.1).collect();
        missing(functions, &|name| function(None, name).is_some());
        missing(&format!("{functions} AND provolatile = 'v'"), &|name| classed.contains(name));
        missing(&format!("{functions} AND proretset"), &|name| {
            function(None, name) != Some(Function::Harmless)
        });
        missing("SELECT oprname FROM pg_operator", &|name| is_operator(None, name));
        missing("SELECT tablename FROM pg_tables WHERE schemaname = 'pg_catalog'", &|name| {
            BUILTINS.catalogs.contains(name)
        });
    }
}
