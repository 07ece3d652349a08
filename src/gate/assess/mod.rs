//! x

pub mod impact;
pub mod inspect;
pub mod later_counts;
pub mod message;
pub mod own_connection;
pub mod request;
pub mod statement;
pub mod temp_tables;
pub mod what_to_save;
