//! Poolers, and what hosted Postgres does differently.
