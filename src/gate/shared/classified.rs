//! What the text of a message says, in the form that the fast path caches.
//!
//! It holds assessments and no decisions, so a new policy applies at once.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::gate::session_statements::{is_transaction_control, needs_lockstep, rolls_back};
use crate::risk::{self, Assessment, Atomicity, CodeMap, Exposure, Mentions, Operation, RiskLevel};
use crate::sql::{Control, Script};

#[derive(Debug)]
pub struct Classified {
    /// `None` if the message needs the slow path under any policy.
    pub assessments: Option<Box<[Assessment]>>,
    /// The names in each statement that has any; `None` if the text could not be read.
    pub mentions: Option<Box<[Mentions]>>,
    /// The last result of `exposure`: a cached catalog's ID, shifted left of `CODE` and `AT_PARSE`.
    exposure: AtomicU64,
    pub level: RiskLevel,
    pub operation: Operation,
    /// Of the last statement.
    pub control: Control,
    /// Postgres commits as soon as it has run.
    pub commits_at_once: bool,
    /// Transaction control or SET CONSTRAINTS: it takes the slow path if that is tracking the transaction.
    pub needs_tracking: bool,
    pub only_rolls_back: bool,
    pub fetches: bool,
}

/// Running it can run code.
pub const CODE: u64 = 1;
/// Parsing it can run code.
pub const AT_PARSE: u64 = 2;

impl Classified {
    pub fn unread() -> Self {
        Self {
            assessments: None,
            mentions: None,
            exposure: AtomicU64::new(0),
            fetches: false,
            level: RiskLevel::High,
            operation: Operation::Unknown,
            control: Control::None,
            commits_at_once: false,
            needs_tracking: false,
            only_rolls_back: false,
        }
    }

    /// Also gives whether the result holds for every text of this shape.
    pub fn of(script: &Script) -> (Self, bool) {
        let mut assessments: Box<[_]> = script.statements.iter().map(risk::assess).collect();
        let mentions =
            assessments.iter_mut().map(|assessment| std::mem::take(&mut assessment.mentions));
        let mentions = Some(mentions.filter(|mentions| !mentions.is_empty()).collect());
        let controls = || script.statements.iter().map(|statement| &statement.control);
        let top = assessments.iter().rev().max_by_key(|assessment| assessment.level);
        let by_shape = assessments.iter().all(|assessment| !assessment.depends_on_literal);
        let direct = assessments
            .iter()
            .all(|a| a.level < RiskLevel::High && a.executes.is_none() && !a.changes_catalog())
            && !controls().any(needs_lockstep);
        let classified = Self {
            level: top.map_or(RiskLevel::Safe, |top| top.level),
            operation: top.map_or(Operation::Empty, |top| top.operation),
            control: controls().next_back().cloned().unwrap_or(Control::None),
            commits_at_once: top.is_some_and(|top| top.atomicity == Atomicity::OutsideTransaction),
            needs_tracking: controls()
                .any(|c| is_transaction_control(c) || *c == Control::SetConstraints),
            only_rolls_back: controls().all(rolls_back),
            fetches: assessments.iter().any(Assessment::moves_cursor),
            assessments: direct.then_some(assessments),
            mentions,
            exposure: AtomicU64::new(0),
        };
        (classified, by_shape)
    }

    /// Which of `CODE` and `AT_PARSE` hold under this catalog.
    pub fn exposure(&self, catalog: u64, code: &CodeMap) -> u64 {
        let mut known = self.exposure.load(Ordering::Relaxed);
        if known >> 2 != catalog {
            let bits = |exposure: Exposure| {
                u64::from(exposure.code) * CODE + u64::from(exposure.at_parse) * AT_PARSE
            };
            let all = self.mentions.iter().flatten();
            known = all.fold(catalog << 2, |known, mentions| known | bits(code.exposure(mentions)));
            self.exposure.store(known, Ordering::Relaxed);
        }
        known
    }
}
