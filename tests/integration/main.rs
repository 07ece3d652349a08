//! The `pghold` binary against real Postgres and real clients, a module per topic.

#![allow(clippy::unwrap_used, clippy::expect_used)]

#[path = "../support/postgres.rs"]
mod postgres;

mod harness;
mod policy;
mod startup;
