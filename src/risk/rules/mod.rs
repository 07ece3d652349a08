//! The rules that assess a statement from its tokens, one file for each family of commands.
//!
//! Every statement gets at least one finding. Statements nest, so `prepared` and `body` call back
//! into `dispatch`.

mod alter;
mod body;
mod calls;
mod clauses;
mod copy;
mod create;
mod dispatch;
mod drop;
mod explain;
mod filter;
mod maintenance;
mod new_relation;
mod prepared;
mod privileges;
mod procedure;
mod query;
mod session;
mod tree;
mod writes;

pub(super) use self::body::{plpgsql, rule, sql};
pub(super) use self::calls::{SENDS_REQUEST, builtin};
pub(super) use self::dispatch::statement;
pub(super) use self::session::guarded_setting;
