//! The one path that every statement takes.

pub mod assess;
pub mod authorize;
mod caller;
mod connection;
mod execute;
mod fast_path;
mod refusal;
pub mod shared;
pub mod slow_path;
pub mod transaction;

pub use caller::Caller;
pub use connection::{
    Connection, Form, Interruption, Message, Permit, PostgresError, Reply, Stop, Transaction,
};
pub use fast_path::{Classified, FastPath};
pub use refusal::{Refusal, RefusalKind};
pub use shared::gate::Gate;
pub use slow_path::handler::SlowPath;
