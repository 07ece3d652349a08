//! The hot path: tells from its shape that a message may go straight to Postgres.
//!
//! The screen only ever says yes or "ask the escort". A cached entry holds
//! assessments, never decisions, so a new policy needs no invalidation.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};

use dashmap::DashMap;
use jiff::Timestamp;

use super::assess::statement::PLAINLY;
use super::caller::Caller;
use crate::risk::{
    self, Assessment, Atomicity, CodeMap, Exposure, FIRST_USER_OID, Mentions, Operation, RiskLevel,
};
use crate::sql::{self, Control, Encoding, Script, Syntax};

/// Longer text is read off the relay's thread, by the escort.
pub const LONG_TEXT: usize = 256 * 1024;
const MAX_CACHED_SHAPE: usize = 32 * 1024;
const SIGHTINGS: usize = 16 * 1024;
const CACHE_BYTES: usize = 16 * 1024 * 1024;
/// About what one assessment takes beyond the names in it.
const ASSESSMENT_BYTES: usize = 512;

/// What the text of a message tells.
#[derive(Debug)]
pub struct Classified {
    /// `None` if the message needs the escort under any policy.
    assessments: Option<Box<[Assessment]>>,
    /// Of the statements that have any; `None` if the text could not be read.
    mentions: Option<Box<[Mentions]>>,
    /// A survey's ID, shifted left of `CODE` and `AT_PARSE` as that survey gave them.
    exposure: AtomicU64,
    pub level: RiskLevel,
    pub operation: Operation,
    /// Of the last statement.
    pub control: Control,
    /// Postgres commits as soon as it has run.
    pub commits_at_once: bool,
    /// It matters to an escort that has a stake in the transaction.
    needs_tracking: bool,
    only_rolls_back: bool,
    fetches: bool,
}

const CODE: u64 = 1;
const AT_PARSE: u64 = 2;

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

    /// Also gives whether the reading holds for every text of this shape.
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
                .any(|c| moves_transaction(c) || *c == Control::SetConstraints),
            only_rolls_back: controls().all(rolls_back),
            fetches: assessments.iter().any(Assessment::moves_cursor),
            assessments: direct.then_some(assessments),
            mentions,
            exposure: AtomicU64::new(0),
        };
        (classified, by_shape)
    }

    fn exposure(&self, survey: u64, code: &CodeMap) -> u64 {
        let mut known = self.exposure.load(Ordering::Relaxed);
        if known >> 2 != survey {
            let bits = |exposure: Exposure| {
                u64::from(exposure.code) * CODE + u64::from(exposure.at_parse) * AT_PARSE
            };
            let all = self.mentions.iter().flatten();
            known = all.fold(survey << 2, |known, mentions| known | bits(code.exposure(mentions)));
            self.exposure.store(known, Ordering::Relaxed);
        }
        known
    }
}

/// Statements after which the relay cannot predict the server's state.
pub fn needs_lockstep(control: &Control) -> bool {
    matches!(
        control,
        Control::Prepare(_) | Control::Deallocate(_) | Control::DiscardAll | Control::CopyIn
    )
}

pub fn moves_transaction(control: &Control) -> bool {
    !matches!(control, Control::None | Control::Set { .. } | Control::SetConstraints)
        && !needs_lockstep(control)
}

pub fn rolls_back(control: &Control) -> bool {
    matches!(control, Control::Rollback { .. } | Control::RollbackTo(_))
}

/// Readings by shape, for every connection. When full it starts afresh, which
/// costs a parse per shape still in use and no bookkeeping per hit.
pub struct ShapeCache {
    by_shape: DashMap<Box<[u8]>, Arc<Classified>, foldhash::fast::RandomState>,
    bytes: AtomicUsize,
    /// Hashes of shapes seen once. A shape is kept from its second sighting,
    /// so those that never come again cost no memory and push out nothing.
    sighted: Box<[AtomicU32]>,
}

impl Default for ShapeCache {
    fn default() -> Self {
        let sighted = (0..SIGHTINGS).map(|_| AtomicU32::default()).collect();
        Self { by_shape: DashMap::default(), bytes: AtomicUsize::default(), sighted }
    }
}

impl ShapeCache {
    fn insert(&self, shape: &[u8], classified: &Arc<Classified>) {
        let hash = self.by_shape.hasher().hash_one(shape);
        let (slot, mark) = (&self.sighted[hash as usize % SIGHTINGS], (hash >> 32) as u32);
        if slot.swap(mark, Ordering::Relaxed) != mark {
            return;
        }
        let statements = classified.assessments.as_ref().map_or(1, |all| all.len());
        let size = 2 * shape.len() + statements * ASSESSMENT_BYTES;
        if self.bytes.fetch_add(size, Ordering::Relaxed) > CACHE_BYTES {
            self.bytes.store(size, Ordering::Relaxed);
            self.by_shape.clear();
        }
        self.by_shape.insert(shape.into(), classified.clone());
    }
}

/// What the escort has learned of a connection, as far as the screen must heed it.
#[derive(Clone, Copy)]
pub struct TransactionFlags {
    /// The escort has a stake in the open transaction, and must see how it ends.
    pub tracked: bool,
    /// pghold sent the BEGIN, and so must see the Sync that ends the transaction.
    pub gateway_began: bool,
    pub cursors_run_code: bool,
    /// An older survey does not show this connection's own DDL.
    pub catalog_since: Timestamp,
}

/// One connection's view of the hot path.
pub struct FastPath {
    caller: Arc<Caller>,
    shape: Vec<u8>,
    flags: TransactionFlags,
    /// It has fallen to this connection to renew the survey.
    renews: bool,
}

impl FastPath {
    pub fn new(caller: Arc<Caller>, flags: TransactionFlags) -> Self {
        Self { caller, shape: Vec::new(), flags, renews: false }
    }

    /// After each message that the escort has handled.
    pub fn set_flags(&mut self, flags: TransactionFlags) {
        (self.flags, self.renews) = (flags, false);
    }

    /// Whether a portal that the screen did not pass may run code.
    pub fn cursors_run_code(&self) -> bool {
        self.flags.cursors_run_code
    }

    pub fn gateway_began(&self) -> bool {
        self.flags.gateway_began
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn read(&mut self, text: &[u8], syntax: Syntax) -> Arc<Classified> {
        if self.shape.capacity() > MAX_CACHED_SHAPE {
            self.shape = Vec::new();
        }
        if text.len() > LONG_TEXT || sql::shape(text, syntax, &mut self.shape).is_err() {
            return Arc::new(Classified::unread());
        }
        // In another encoding the same bytes spell other names.
        let cacheable = self.shape.len() <= MAX_CACHED_SHAPE
            && (syntax.encoding == Encoding::UTF8 || text.is_ascii());
        let cache = &self.caller.gate.shapes;
        if cacheable && let Some(classified) = cache.by_shape.get(self.shape.as_slice()) {
            return classified.clone();
        }
        let Ok(script) = Script::parse_within(text, syntax, self.caller.gate.bounds) else {
            return Arc::new(Classified::unread());
        };
        let (classified, by_shape) = Classified::of(&script);
        let classified = Arc::new(classified);
        if cacheable && by_shape {
            cache.insert(&self.shape, &classified);
        }
        classified
    }

    /// Whether the message may run as it is, with parameters declared to be of these `types`.
    pub fn allows(
        &mut self,
        classified: &Classified,
        types: impl Iterator<Item = u32>,
        now: Timestamp,
    ) -> bool {
        let Some(assessments) = &classified.assessments else { return false };
        let policy = self.caller.gate.policy.load();
        if !assessments.iter().all(|assessment| self.caller.decide(&policy, assessment) == PLAINLY)
        {
            return false;
        }
        // A survey is best renewed before a BEGIN, which may fix the view of the catalog.
        let named = classified.mentions.as_ref().is_none_or(|all| !all.is_empty())
            || classified.control == Control::Begin;
        let mut types = types.filter(|oid| *oid >= FIRST_USER_OID).peekable();
        if classified.fetches && self.flags.cursors_run_code {
            return false;
        }
        (!named && types.peek().is_none())
            || self.surveyed(now, |survey, code| {
                classified.exposure(survey, code) & CODE == 0
                    && !types.any(|oid| code.type_exposure(oid).code)
            })
    }

    /// Whether a Parse of it is sure to run no code.
    pub fn allows_parse(&mut self, classified: &Classified, now: Timestamp) -> bool {
        let Some(mentions) = &classified.mentions else { return false };
        mentions.is_empty()
            || self.surveyed(now, |survey, code| classified.exposure(survey, code) & AT_PARSE == 0)
    }

    /// False if there is no survey to ask, which leaves the escort to take one.
    fn surveyed(&mut self, now: Timestamp, ask: impl FnOnce(u64, &CodeMap) -> bool) -> bool {
        let answer =
            self.caller.catalog_cache().with_current(self.flags.catalog_since, now, |survey| {
                self.renews |= survey.claim_renewal(now);
                !self.renews && ask(survey.id, &survey.code)
            });
        answer.unwrap_or(false)
    }

    /// Whether an allowed message may run at this moment.
    pub fn admits(&self, classified: &Classified, now: Timestamp) -> bool {
        !(self.flags.tracked && classified.needs_tracking)
            && (classified.only_rolls_back
                || self.caller.suspension(classified.level, now).is_none())
    }
}
