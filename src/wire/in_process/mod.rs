//! The Postgres client through which the HTTP tools run SQL, and the results that it collects.

pub mod client;
pub mod results;
