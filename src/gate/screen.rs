//! The hot path: tells from its shape that a message may go straight to Postgres.
//!
//! The screen only ever says yes or "ask the escort". A cached entry holds
//! assessments, never decisions, so a new policy needs no invalidation.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use dashmap::DashMap;
use jiff::Timestamp;

use super::Caller;
use crate::policy::Decision;
use crate::risk::{self, Assessment, Atomicity, Operation, RiskLevel};
use crate::sql::{self, Control, Encoding, Script, Syntax};

/// Longer text is read off the relay's thread, by the escort.
pub(super) const LONG_TEXT: usize = 256 * 1024;
const MAX_CACHED_SHAPE: usize = 32 * 1024;
const SIGHTINGS: usize = 16 * 1024;
const CACHE_BYTES: usize = 16 * 1024 * 1024;
/// About what one assessment takes beyond the names in it.
const ASSESSMENT_BYTES: usize = 512;

/// What the text of a message tells.
#[derive(Debug)]
pub struct Reading {
    /// `None` if the message needs the escort under any policy.
    assessments: Option<Box<[Assessment]>>,
    pub level: RiskLevel,
    pub operation: Operation,
    /// Of the last statement.
    pub control: Control,
    /// Postgres commits as soon as it has run.
    pub commits_at_once: bool,
    moves_transaction: bool,
    only_rolls_back: bool,
}

impl Reading {
    pub fn unread() -> Self {
        Self {
            assessments: None,
            level: RiskLevel::High,
            operation: "UNKNOWN",
            control: Control::None,
            commits_at_once: false,
            moves_transaction: false,
            only_rolls_back: false,
        }
    }

    /// Also gives whether the reading holds for every text of this shape.
    pub fn of(script: &Script) -> (Self, bool) {
        let assessments: Box<[_]> = script.statements.iter().map(risk::assess).collect();
        let controls = || script.statements.iter().map(|statement| &statement.control);
        let top = assessments.iter().rev().max_by_key(|assessment| assessment.level);
        let by_shape = assessments.iter().all(|assessment| !assessment.depends_on_literal);
        let direct = assessments.iter().all(|a| a.level < RiskLevel::High && a.executes.is_none())
            && !controls().any(needs_lockstep);
        let reading = Self {
            level: top.map_or(RiskLevel::Safe, |top| top.level),
            operation: top.map_or("EMPTY", |top| top.operation),
            control: controls().next_back().cloned().unwrap_or(Control::None),
            commits_at_once: top.is_some_and(|top| top.atomicity == Atomicity::OutsideTransaction),
            moves_transaction: controls().any(moves_transaction),
            only_rolls_back: controls().all(rolls_back),
            assessments: direct.then_some(assessments),
        };
        (reading, by_shape)
    }
}

/// Statements after which the relay cannot predict the server's state.
pub(super) fn needs_lockstep(control: &Control) -> bool {
    matches!(
        control,
        Control::Prepare(_) | Control::Deallocate(_) | Control::DiscardAll | Control::CopyIn
    )
}

pub(super) fn moves_transaction(control: &Control) -> bool {
    !matches!(control, Control::None | Control::Set { .. }) && !needs_lockstep(control)
}

pub(super) fn rolls_back(control: &Control) -> bool {
    matches!(control, Control::Rollback { .. } | Control::RollbackTo(_))
}

/// Readings by shape, for every connection. When full it starts afresh, which
/// costs a parse per shape still in use and no bookkeeping per hit.
pub struct ShapeCache {
    readings: DashMap<Box<[u8]>, Arc<Reading>, foldhash::fast::RandomState>,
    bytes: AtomicUsize,
    /// Hashes of shapes seen once. A shape is kept from its second sighting,
    /// so those that never come again cost no memory and push out nothing.
    sighted: Box<[AtomicU32]>,
}

impl Default for ShapeCache {
    fn default() -> Self {
        let sighted = (0..SIGHTINGS).map(|_| AtomicU32::default()).collect();
        Self { readings: DashMap::default(), bytes: AtomicUsize::default(), sighted }
    }
}

impl ShapeCache {
    fn insert(&self, shape: &[u8], reading: &Arc<Reading>) {
        let hash = self.readings.hasher().hash_one(shape);
        let (slot, mark) = (&self.sighted[hash as usize % SIGHTINGS], (hash >> 32) as u32);
        if slot.swap(mark, Ordering::Relaxed) != mark {
            return;
        }
        let statements = reading.assessments.as_ref().map_or(1, |all| all.len());
        let size = 2 * shape.len() + statements * ASSESSMENT_BYTES;
        if self.bytes.fetch_add(size, Ordering::Relaxed) > CACHE_BYTES {
            self.bytes.store(size, Ordering::Relaxed);
            self.readings.clear();
        }
        self.readings.insert(shape.into(), reading.clone());
    }
}

/// One connection's view of the hot path.
pub struct Screen {
    caller: Arc<Caller>,
    shape: Vec<u8>,
    /// The escort has a stake in the open transaction, and must see how it ends.
    pub escorted: bool,
}

impl Screen {
    pub fn new(caller: Arc<Caller>) -> Self {
        Self { caller, shape: Vec::new(), escorted: false }
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn read(&mut self, text: &[u8], syntax: Syntax) -> Arc<Reading> {
        if self.shape.capacity() > MAX_CACHED_SHAPE {
            self.shape = Vec::new();
        }
        if text.len() > LONG_TEXT || sql::shape(text, syntax, &mut self.shape).is_err() {
            return Arc::new(Reading::unread());
        }
        // In another encoding the same bytes spell other names.
        let cacheable = self.shape.len() <= MAX_CACHED_SHAPE
            && (syntax.encoding == Encoding::UTF8 || text.is_ascii());
        let cache = &self.caller.gate.shapes;
        if cacheable && let Some(reading) = cache.readings.get(self.shape.as_slice()) {
            return reading.clone();
        }
        let Ok(script) = Script::parse(text, syntax) else { return Arc::new(Reading::unread()) };
        let (reading, by_shape) = Reading::of(&script);
        let reading = Arc::new(reading);
        if cacheable && by_shape {
            cache.insert(&self.shape, &reading);
        }
        reading
    }

    /// Whether policy lets the message run with no word from the catalog.
    pub fn allows(&self, reading: &Reading) -> bool {
        let Some(assessments) = &reading.assessments else { return false };
        let Caller { gate, agent, database, .. } = &*self.caller;
        let policy = gate.policy.load();
        let plainly = Decision::Allow { max_rows: None, snapshot: false };
        assessments
            .iter()
            .all(|assessment| policy.decide(&agent.id, database, assessment) == plainly)
    }

    /// Whether an allowed message may run at this moment.
    pub fn admits(&self, reading: &Reading, now: Timestamp) -> bool {
        !(self.escorted && reading.moves_transaction)
            && (reading.only_rolls_back || self.caller.quarantine(reading.level, now).is_none())
    }
}
