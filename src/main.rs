//! pghold: a PostgreSQL safety gateway for AI agents.
//!
//! The modules are layers. Each imports only from those after it in this list:
//! `cli`, `api`, `notify`, `wire`, `service`, `gate`, `approval`, `recovery`, `store`,
//! `catalog`, `upstream`, `policy`, `risk`, `sql`, `text`, `drain`. See docs/architecture.md.

mod api;
mod approval;
mod catalog;
mod cli;
mod drain;
mod gate;
mod notify;
mod policy;
mod recovery;
mod risk;
mod service;
mod sql;
mod store;
mod text;
mod upstream;
mod wire;

#[cfg(test)]
#[path = "../tests/support/postgres.rs"]
mod test_postgres;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
