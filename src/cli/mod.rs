//! Commands, configuration and wiring.

mod check;
mod operator;

pub fn main() -> std::process::ExitCode {
    todo!()
}
