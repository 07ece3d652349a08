//! The work that the state machine returns to the relay, because it needs the gate or the server.

use std::sync::Arc;

use bytes::Bytes;

use super::prepared::{Portal, Prepared};

/// A variant that speaks of "the next frame" leaves that frame in the input, to be handled again.
pub enum SlowPathRequest {
    Query {
        frame: Bytes,
    },
    FunctionCall {
        frame: Bytes,
    },
    Parse {
        statement: Arc<Prepared>,
        frame: Bytes,
    },
    /// A Bind, perhaps a Describe, and the Execute of the same portal.
    BindExecute {
        statement: Arc<Prepared>,
        bind: Bytes,
        describe: Option<Bytes>,
        execute: Bytes,
    },
    Execute {
        portal: Portal,
        execute: Bytes,
    },
    /// A Describe of a deferred portal.
    Describe {
        statement: Arc<Prepared>,
        bind: Bytes,
    },
    /// The Sync that ends a transaction that pghold began.
    Sync,
    /// The next frame's text depends on settings that an earlier statement may have changed.
    ProbeSyntax,
    /// The next frame binds a statement that no Parse made.
    UnknownStatement {
        name: Bytes,
    },
    /// The next frame binds a named statement, which a function may have replaced with PREPARE.
    CheckReplaced,
    /// The next frame has a statement or portal name that pghold cannot track.
    InvalidName {
        problem: &'static str,
    },
    /// The next frame would prepare one statement too many.
    TooManyStatements,
}
