//! The one path that every statement takes. A message goes through these stages:
//!
//! | Stage | What happens |
//! |---|---|
//! | `fast_path` | A message that its shape shows to be harmless goes straight to Postgres. |
//! | `slow_path` | Takes every other message through the stages below. Start at `lifecycle`. |
//! | `assess` | The catalog says what it would change, and policy allows, holds or blocks it. |
//! | `authorize` | A held message is matched with its approval, or a request is filed for it. |
//! | `execute` | It is saved, run and measured, a statement at a time. |
//! | `transaction` | Its transaction is followed to its end, which spends or frees the token. |
//!
//! Each stage imports only from those that are below it in this order: `slow_path`, `execute`,
//! `authorize`, `assess`, `transaction`, `fast_path`, `caller`, `shared`.
//!
//! The slow path sends a message to Postgres only with a `Permit`, which nothing
//! outside this module can make.

mod allowed_tables;
pub mod assess;
pub mod authorize;
mod caller;
mod connection;
mod execute;
mod fast_path;
mod refusal;
mod session_statements;
mod shared;
mod slow_path;
mod transaction;

pub use self::shared::earlier_runs::Observed;
pub use caller::Caller;
pub use connection::{
    Connection, Form, Interruption, Message, Permit, PostgresError, Reply, Stop, Transaction,
};
pub use fast_path::FastPath;
pub use refusal::{Refusal, RefusalKind};
pub use shared::classified::Classified;
pub use shared::gate::Gate;
pub use slow_path::handler::SlowPath;
