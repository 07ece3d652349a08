//! The tools `execute_query` and `analyze_query`.

mod arguments;
mod call;
mod report;
mod run;

pub use arguments::{Analyze, Execute, analyze_query, execute_query};
