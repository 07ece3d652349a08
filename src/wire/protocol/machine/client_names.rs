//! Reads and checks the statement and portal names in a client's frames.

use super::action::{Action, once_caught_up, slow_path};
use super::inject::RESERVED;
use super::names::significant;
use super::request::SlowPathRequest;
use super::state::Machine;
use crate::wire::protocol::frame::{Reader, Violation};

impl Machine {
    /// Refuses the reserved name, and names that are not ASCII. The server converts a name to its
    /// own encoding before truncating it, so it could treat two such names as one when pghold does
    /// not.
    pub(super) fn refuse_name(&self, name: &[u8]) -> Option<Action> {
        let problem = match name {
            RESERVED => "this statement or portal name is reserved for pghold",
            _ if !name.is_ascii() => {
                "pghold takes only ASCII names for prepared statements and portals"
            }
            _ => return None,
        };
        Some(once_caught_up!(self, slow_path(SlowPathRequest::InvalidName { problem }, 0)))
    }
}

pub(super) fn name<'a>(body: &mut Reader<'a>) -> Result<&'a [u8], Violation> {
    body.cstr().map(significant)
}
