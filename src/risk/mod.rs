//! Statement and catalog facts to assessment. Pure.
//!
//! What the rules cannot follow is at least HIGH, with unknown reach. See docs/risk-levels.md.

mod assess;
mod assessment;
mod builtins;
mod code;
#[cfg(test)]
mod commands_tests;
mod facts;
mod findings;
mod guarded_settings;
mod mentions;
mod operation;
mod refine;
mod rules;
#[cfg(test)]
mod tests;

pub use assess::{assess, assess_bound, assess_call, assess_execute, assess_queued, assess_rule};
pub use assessment::*;
pub use builtins::notable_functions;
pub use code::{Aspect, CodeMap, Exposure, Inventory, Key, Node, Routine, is_indirect};
pub use facts::*;
pub use guarded_settings::GUARDED_SETTINGS;
pub use mentions::{Mention, Mentions, Usage};
pub use operation::{ObjectType, Operation};
pub use refine::{Limits, apply_limits, refine};
