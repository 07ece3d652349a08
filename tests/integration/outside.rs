//! Extensions and services that act outside the database.
