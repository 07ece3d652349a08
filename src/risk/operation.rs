//! The names of operations. Policies and stored audit records use them, so none is ever renamed.

use std::sync::LazyLock;

use super::ObjectKind;

/// An operation's name in policies and the audit: `SELECT`, `DROP TABLE`, `COPY PROGRAM`.
pub type Operation = &'static str;

/// Every operation name that an assessment can carry.
pub fn operations() -> &'static [Operation] {
    static ALL: LazyLock<Vec<Operation>> = LazyLock::new(|| {
        let definitions = OBJECT_TYPES.iter().flat_map(|t| [t.create, t.alter, t.drop]);
        COMMANDS.split(',').map(str::trim).chain(definitions).collect()
    });
    &ALL
}

const COMMANDS: &str = "SELECT, INSERT, UPDATE, DELETE, MERGE, COPY FROM, COPY TO, TRUNCATE,
    ROW LOCK, LOCK, EXPLAIN, SHOW, SET, RESET, SET ROLE, UNSAFE SET, DISCARD, WAIT,
    BEGIN, COMMIT, ROLLBACK, SAVEPOINT, RELEASE,
    PREPARE TRANSACTION, COMMIT PREPARED, ROLLBACK PREPARED,
    PREPARE, EXECUTE, DEALLOCATE, DECLARE, FETCH, MOVE, CLOSE, LISTEN, UNLISTEN, NOTIFY,
    ANALYZE, VACUUM, VACUUM FULL, CLUSTER, REPACK, REINDEX, CHECKPOINT, REFRESH MATERIALIZED VIEW,
    CALL, DO, LOAD, FUNCTION CALL, DYNAMIC SQL, NEXTVAL, SETVAL, SIGNAL BACKEND,
    LARGE OBJECT WRITE, ADMIN FUNCTION,
    GRANT, REVOKE, REASSIGN OWNED, COMMENT, SECURITY LABEL, IMPORT FOREIGN SCHEMA,
    ALTER DEFAULT PRIVILEGES, ALTER LARGE OBJECT, DROP COLUMN, ALTER COLUMN TYPE,
    DROP OWNED, ALTER SYSTEM, COPY PROGRAM, SERVER FILE ACCESS, CATALOG WRITE, UNKNOWN";

/// A kind of object that CREATE, ALTER and DROP take.
pub(super) struct ObjectType {
    /// As a statement spells it.
    pub words: &'static str,
    pub kind: ObjectKind,
    pub create: Operation,
    pub alter: Operation,
    pub drop: Operation,
}

macro_rules! object_types {
    ($($kind:ident: $($words:literal),+;)+) => {
        &[$($(ObjectType {
            words: $words,
            kind: ObjectKind::$kind,
            create: concat!("CREATE ", $words),
            alter: concat!("ALTER ", $words),
            drop: concat!("DROP ", $words),
        }),+),+]
    };
}

/// Where one name starts another, the longer comes first.
const OBJECT_TYPES: &[ObjectType] = object_types! {
    Relation: "TABLE", "FOREIGN TABLE", "VIEW", "MATERIALIZED VIEW", "INDEX", "SEQUENCE";
    Schema: "SCHEMA";
    Type: "TYPE", "DOMAIN";
    Function: "FUNCTION", "PROCEDURE", "ROUTINE", "AGGREGATE";
    Other: "ACCESS METHOD", "CAST", "COLLATION", "CONVERSION", "DATABASE", "EVENT TRIGGER",
        "EXTENSION", "FOREIGN DATA WRAPPER", "LANGUAGE", "OPERATOR CLASS", "OPERATOR FAMILY",
        "OPERATOR", "POLICY", "PUBLICATION", "ROLE", "RULE", "SERVER", "STATISTICS", "SUBSCRIPTION",
        "TABLESPACE", "TEXT SEARCH CONFIGURATION", "TEXT SEARCH DICTIONARY", "TEXT SEARCH PARSER",
        "TEXT SEARCH TEMPLATE", "TRANSFORM", "TRIGGER", "USER MAPPING";
};

impl ObjectType {
    /// Moves past the name of a kind of object. A user and a group are roles.
    pub fn eat(tokens: &mut crate::sql::Tokens) -> Option<&'static Self> {
        let mapping = tokens.has(0, "user mapping for") || tokens.has(0, "user mapping if");
        if !mapping && (tokens.eat("user") || tokens.eat("group")) {
            return OBJECT_TYPES.iter().find(|object| object.words == "ROLE");
        }
        tokens.eat("procedural");
        OBJECT_TYPES.iter().find(|object| tokens.eat(object.words))
    }

    /// Whether it is named by the table that it belongs to: `name ON table`.
    pub fn belongs_to_table(&self) -> bool {
        matches!(self.words, "TRIGGER" | "RULE" | "POLICY")
    }
}
