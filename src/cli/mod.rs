//! Commands, configuration and wiring.

mod check;

pub fn main() -> std::process::ExitCode {
    todo!()
}
