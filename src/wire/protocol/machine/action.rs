//! What the machine does with a client's frame.

use super::request::SlowPathRequest;

/// What to do with the first frame of the input.
pub(super) enum Action {
    Forward,
    /// Consume it without forwarding it.
    Drop,
    /// Try it again once the machine is caught up.
    AwaitReplies,
    /// Try it again once more of the client's frames have arrived.
    AwaitInput,
    /// Return this request, and consume this many bytes of input.
    SlowPath(Box<SlowPathRequest>, usize),
}

/// Takes the action if the machine is caught up, and otherwise waits until it is.
macro_rules! once_caught_up {
    ($machine:expr, $action:expr) => {
        if $machine.is_caught_up() { $action } else { Action::AwaitReplies }
    };
}
pub(super) use once_caught_up;

pub(super) fn slow_path(request: SlowPathRequest, taken: usize) -> Action {
    Action::SlowPath(Box::new(request), taken)
}
