//! What the gate needs from the connection that a statement came on.

use std::io;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;

use super::refusal::Refusal;
use crate::sql::Syntax;
use crate::store::{ApprovalId, StoreError};
use crate::upstream::{Bound, ConnectionError, Session, SessionError};

/// One thing that a client asked Postgres to run.
pub struct Message {
    pub text: Bytes,
    pub syntax: Syntax,
    pub form: Form,
    pub bound: Bound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// A simple Query: any number of statements, which Postgres has not seen.
    Query,
    /// An Execute, with its Bind not yet sent.
    Execute,
    /// A Parse, which can run code when it reads a literal of a domain.
    Parse,
    /// An Execute of a portal that the server already has. If SQL declared it as a cursor,
    /// it is audited, and refused under a pause or a quarantine, as the equivalent FETCH.
    Resume,
    /// A fast-path FunctionCall, spelled as the SELECT that does the same.
    Call,
}

/// The server's transaction, between two messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transaction {
    /// Nothing has run in one, so a ROLLBACK would lose nothing.
    Idle,
    /// Statements have run with no BEGIN, and the next Sync commits them.
    Implicit,
    Block,
    Failed,
}

/// Lets a message, or a part of it, go to Postgres. Only the gate can make one.
pub struct Permit {
    part: Option<Range<usize>>,
    quiet: bool,
}

impl Permit {
    pub(super) fn new(part: Option<Range<usize>>, quiet: bool) -> Self {
        Self { part, quiet }
    }

    /// The bytes of one statement of a Query; `None` for the whole message.
    pub fn part(&self) -> Option<Range<usize>> {
        self.part.clone()
    }

    /// Whether to drop Postgres's warning, which would be about a block that pghold began.
    pub fn quiet(&self) -> bool {
        self.quiet
    }
}

pub enum Reply {
    /// With the command tag, if there is one.
    Completed(String),
    /// With the error's message. The client has been sent the error.
    Failed(String),
}

pub enum Interruption {
    Cancelled,
    Disconnected,
    /// pghold is stopping.
    Shutdown,
}

#[async_trait]
pub trait Connection: Send {
    /// For pghold's own statements, which the client does not see.
    fn session(&mut self) -> &mut dyn Session;

    fn transaction(&self) -> Transaction;

    /// Has Postgres parse the message without running it. Gives whether it
    /// holds several statements. Either that or an error aborts the transaction.
    async fn parse_only(&mut self) -> Result<bool, Stop>;

    /// Runs what is permitted and relays the replies, all but the last
    /// completion, which waits for `acknowledge`.
    async fn run(&mut self, permit: Permit) -> Result<Reply, Stop>;

    /// Keeps back what the next `run` produces, as far as a small buffer holds
    /// it. An error for writing in a read-only transaction comes as `Stop::Postgres`.
    fn withhold_output(&mut self);

    /// Drops that output. Gives whether the client has seen none of it.
    fn retract_output(&mut self) -> bool;

    /// Notes that code has run, which may have used PREPARE or DEALLOCATE.
    fn distrust_prepared(&mut self);

    /// Tells the client that what ran has completed.
    fn acknowledge(&mut self);

    /// Sends a COMMIT that the client does not see. It does get the error, as of a deferred constraint.
    async fn commit(&mut self) -> Result<(), Stop>;

    /// Makes Postgres abort the transaction, with an error that the client does not see.
    async fn fail_transaction(&mut self) -> io::Result<()>;

    /// Notes that these prepared statements may be gone or replaced; `None` for all.
    fn forget_prepared(&mut self, name: Option<&str>);

    fn notice(&mut self, refusal: &Refusal);

    /// Makes `sql` the message that `parse_only` and `run` send, with the same
    /// bound values. Gives its bytes, or why this client cannot be given it.
    async fn substitute(
        &mut self,
        sql: &str,
        bound: &Bound,
    ) -> Result<Result<Bytes, &'static str>, Stop>;

    fn tell_of_edit(&mut self, approval: &ApprovalId, sql: &str);

    /// Gives a warning that Postgres would have given, but for pghold's transaction block.
    fn warn(&mut self, code: &str, message: &str);

    /// Returns when the client cancels or leaves, or pghold begins to stop. Safe to drop.
    async fn interrupted(&mut self) -> Interruption;
}

/// Why a message ends early.
#[derive(Debug)]
pub enum Stop {
    Refused(Box<Refusal>),
    /// An error that the client has yet to see, and would have met without pghold.
    Postgres(PostgresError),
    /// The client's own statement failed, with this message.
    Failed(String),
    /// The connection is lost.
    Io(io::Error),
}

#[derive(Clone, Debug)]
pub struct PostgresError {
    pub code: String,
    pub message: String,
    /// The ErrorResponse, where Postgres wrote one.
    pub frame: Option<Bytes>,
}

impl Stop {
    pub fn postgres(code: &str, message: impl Into<String>) -> Self {
        Self::Postgres(PostgresError {
            code: code.to_owned(),
            message: message.into(),
            frame: None,
        })
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

impl ConnectionError for Stop {
    fn is_connection_lost(&self) -> bool {
        matches!(self, Self::Io(_))
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<SessionError> for Stop {
    fn from(error: SessionError) -> Self {
        match error {
            SessionError::Server { code, message } => Self::postgres(&code, message),
            SessionError::Io(error) => Self::Io(error),
        }
    }
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "refusing a held statement: the store failed");
        let message = "this statement needs approval, and pghold cannot reach its approval store";
        Refusal::unable(message, "Nothing was changed. Tell the user, and try again later.").into()
    }
}

impl From<PostgresError> for Stop {
    fn from(error: PostgresError) -> Self {
        Self::Postgres(error)
    }
}

impl From<PostgresError> for SessionError {
    fn from(PostgresError { code, message, .. }: PostgresError) -> Self {
        Self::Server { code, message }
    }
}
