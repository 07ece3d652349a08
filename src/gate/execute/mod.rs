//! x

pub mod guard;
pub mod measure;
pub mod run;
