//! One query for each kind of object. Each continues `closure.sql`, and gives the DDL
//! that recreates the objects of its kind as rows of `(phase, rank, key, role, sql)`.

pub(super) const COMMENTS: &str = include_str!("comments.sql");
pub(super) const FOREIGN_KEYS: &str = include_str!("foreign_keys.sql");
pub(super) const KINDS: [&str; 13] = [
    include_str!("schemas.sql"),
    include_str!("types.sql"),
    include_str!("routines.sql"),
    include_str!("sequences.sql"),
    include_str!("tables.sql"),
    include_str!("columns.sql"),
    include_str!("defaults.sql"),
    FOREIGN_KEYS,
    include_str!("views.sql"),
    include_str!("policies.sql"),
    include_str!("statistics.sql"),
    include_str!("publications.sql"),
    include_str!("grants.sql"),
];

/// These return an extra JSON column with the optional fields of a `Statement`.
pub(super) const KINDS_WITH_OPTIONS: [&str; 7] = [
    include_str!("checks.sql"),
    include_str!("partitions.sql"),
    include_str!("indexes.sql"),
    include_str!("triggers.sql"),
    include_str!("rules.sql"),
    include_str!("table_settings.sql"),
    COMMENTS,
];
