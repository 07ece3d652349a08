//! What a statement does. Policies and stored audit records use the names, so none is ever renamed.

use super::ObjectKind;
use crate::sql::Tokens;

macro_rules! operations {
    (
        commands { $($command:ident = $name:literal),+ }
        objects { $($kind:ident: $($object:ident = $words:literal),+;)+ }
    ) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Operation {
            $($command,)+
            Create(ObjectType),
            Alter(ObjectType),
            Drop(ObjectType),
            /// A message with no statement in it.
            Empty,
        }

        /// A kind of object that CREATE, ALTER and DROP take.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum ObjectType {
            $($($object,)+)+
        }

        impl Operation {
            /// Every operation that a policy can name.
            pub const ALL: &[Self] = &[
                $(Self::$command,)+
                $($(
                    Self::Create(ObjectType::$object),
                    Self::Alter(ObjectType::$object),
                    Self::Drop(ObjectType::$object),
                )+)+
            ];

            /// As policies and the audit spell it: `SELECT`, `DROP TABLE`, `COPY PROGRAM`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$command => $name,)+
                    $($(
                        Self::Create(ObjectType::$object) => concat!("CREATE ", $words),
                        Self::Alter(ObjectType::$object) => concat!("ALTER ", $words),
                        Self::Drop(ObjectType::$object) => concat!("DROP ", $words),
                    )+)+
                    Self::Empty => "EMPTY",
                }
            }
        }

        impl ObjectType {
            const ALL: &[Self] = &[$($(Self::$object,)+)+];

            /// As a statement spells it.
            pub fn words(self) -> &'static str {
                match self {
                    $($(Self::$object => $words,)+)+
                }
            }

            pub fn kind(self) -> ObjectKind {
                match self {
                    $($(Self::$object)|+ => ObjectKind::$kind,)+
                }
            }
        }
    };
}

operations! {
    commands {
        Select = "SELECT", Insert = "INSERT", Update = "UPDATE", Delete = "DELETE", Merge = "MERGE",
        CopyFrom = "COPY FROM", CopyTo = "COPY TO", Truncate = "TRUNCATE", RowLock = "ROW LOCK",
        Lock = "LOCK", Explain = "EXPLAIN", Show = "SHOW", Set = "SET", Reset = "RESET",
        SetRole = "SET ROLE", UnsafeSet = "UNSAFE SET", Discard = "DISCARD", Wait = "WAIT",
        Begin = "BEGIN", Commit = "COMMIT", Rollback = "ROLLBACK", Savepoint = "SAVEPOINT",
        Release = "RELEASE", PrepareTransaction = "PREPARE TRANSACTION",
        CommitPrepared = "COMMIT PREPARED", RollbackPrepared = "ROLLBACK PREPARED",
        Prepare = "PREPARE", Execute = "EXECUTE", Deallocate = "DEALLOCATE", Declare = "DECLARE",
        Fetch = "FETCH", Move = "MOVE", Close = "CLOSE", Listen = "LISTEN", Unlisten = "UNLISTEN",
        Notify = "NOTIFY", Analyze = "ANALYZE", Vacuum = "VACUUM", VacuumFull = "VACUUM FULL",
        Cluster = "CLUSTER", Repack = "REPACK", Reindex = "REINDEX", Checkpoint = "CHECKPOINT",
        RefreshMaterializedView = "REFRESH MATERIALIZED VIEW", Call = "CALL", Do = "DO",
        Load = "LOAD", FunctionCall = "FUNCTION CALL", DynamicSql = "DYNAMIC SQL",
        Nextval = "NEXTVAL", Setval = "SETVAL", SignalBackend = "SIGNAL BACKEND",
        LargeObjectWrite = "LARGE OBJECT WRITE", AdminFunction = "ADMIN FUNCTION", Grant = "GRANT",
        Revoke = "REVOKE", ReassignOwned = "REASSIGN OWNED", Comment = "COMMENT",
        SecurityLabel = "SECURITY LABEL", ImportForeignSchema = "IMPORT FOREIGN SCHEMA",
        AlterDefaultPrivileges = "ALTER DEFAULT PRIVILEGES",
        AlterLargeObject = "ALTER LARGE OBJECT", DropColumn = "DROP COLUMN",
        AlterColumnType = "ALTER COLUMN TYPE", DropOwned = "DROP OWNED",
        AlterSystem = "ALTER SYSTEM", CopyProgram = "COPY PROGRAM",
        ServerFileAccess = "SERVER FILE ACCESS", CatalogWrite = "CATALOG WRITE", Unknown = "UNKNOWN"
    }
    // Where one name starts another, the longer comes first.
    objects {
        Relation: Table = "TABLE", ForeignTable = "FOREIGN TABLE", View = "VIEW",
        MaterializedView = "MATERIALIZED VIEW", Index = "INDEX", Sequence = "SEQUENCE";
        Schema: Schema = "SCHEMA";
        Type: Type = "TYPE", Domain = "DOMAIN";
        Function: Function = "FUNCTION", Procedure = "PROCEDURE", Routine = "ROUTINE",
        Aggregate = "AGGREGATE";
        Other: AccessMethod = "ACCESS METHOD", Cast = "CAST", Collation = "COLLATION",
        Conversion = "CONVERSION", Database = "DATABASE", EventTrigger = "EVENT TRIGGER",
        Extension = "EXTENSION", ForeignDataWrapper = "FOREIGN DATA WRAPPER", Language = "LANGUAGE",
        OperatorClass = "OPERATOR CLASS", OperatorFamily = "OPERATOR FAMILY", Operator = "OPERATOR",
        Policy = "POLICY", Publication = "PUBLICATION", Role = "ROLE", Rule = "RULE",
        Server = "SERVER", Statistics = "STATISTICS", Subscription = "SUBSCRIPTION",
        Tablespace = "TABLESPACE", TextSearchConfiguration = "TEXT SEARCH CONFIGURATION",
        TextSearchDictionary = "TEXT SEARCH DICTIONARY", TextSearchParser = "TEXT SEARCH PARSER",
        TextSearchTemplate = "TEXT SEARCH TEMPLATE", Transform = "TRANSFORM", Trigger = "TRIGGER",
        UserMapping = "USER MAPPING";
    }
}

impl Operation {
    /// The operation that a stored record names.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|operation| operation.name() == name)
    }

    /// INSERT, UPDATE, DELETE or MERGE.
    pub fn is_dml(self) -> bool {
        matches!(self, Self::Insert | Self::Update | Self::Delete | Self::Merge)
    }

    /// Whether it can change the catalog, and with it what a name means.
    pub fn changes_catalog(self) -> bool {
        use Operation::*;
        matches!(self, Create(_) | Alter(_) | Drop(_) | DropColumn | AlterColumnType | DropOwned)
            || matches!(self, AlterDefaultPrivileges | AlterLargeObject | AlterSystem)
            || matches!(self, ImportForeignSchema | CatalogWrite | CommitPrepared)
    }
}

impl std::fmt::Display for Operation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}

impl serde::Serialize for Operation {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl ObjectType {
    /// Moves past the name of a kind of object. A user and a group are roles.
    pub(super) fn eat(tokens: &mut Tokens) -> Option<Self> {
        let mapping = tokens.has(0, "user mapping for") || tokens.has(0, "user mapping if");
        if !mapping && (tokens.eat("user") || tokens.eat("group")) {
            return Some(Self::Role);
        }
        tokens.eat("procedural");
        Self::ALL.iter().copied().find(|object| tokens.eat(object.words()))
    }

    /// Whether it is named by the table that it belongs to: `name ON table`.
    pub fn belongs_to_table(self) -> bool {
        matches!(self, Self::Trigger | Self::Rule | Self::Policy)
    }
}
