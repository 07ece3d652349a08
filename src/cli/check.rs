//! `pghold check`: classifies a SQL script with no database.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(args: Args) -> Result<std::process::ExitCode, String> {
    todo!()
}
