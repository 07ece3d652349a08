//! Lets a message go straight to Postgres if its shape shows that it is harmless.
//!
//! The fast path never refuses anything. What it does not pass goes to the slow path.

use std::sync::Arc;

use jiff::Timestamp;

use super::caller::{ALLOWED_OUTRIGHT, Caller};
use super::shared::classified::{AT_PARSE, CODE, Classified};
use crate::risk::{CodeMap, FIRST_USER_OID};
use crate::sql::{self, Control, Encoding, Script, Syntax};

/// Longer text takes the slow path, which parses it on another thread.
pub const LONG_TEXT: usize = 256 * 1024;
const MAX_CACHED_SHAPE: usize = 32 * 1024;

/// What the fast path must know of the slow path's work on this connection.
#[derive(Clone, Copy)]
pub struct TransactionFlags {
    /// The slow path is tracking the open transaction, and must see how it ends.
    pub tracked: bool,
    /// pghold sent the BEGIN, and so must see the Sync that ends the transaction.
    pub gateway_began: bool,
    /// Code has run in the transaction, and may have opened cursors that run more.
    pub cursors_run_code: bool,
    /// A catalog that was cached before this does not show this connection's own DDL.
    pub catalog_since: Timestamp,
}

/// One connection's fast path.
pub struct FastPath {
    caller: Arc<Caller>,
    shape: Vec<u8>,
    flags: TransactionFlags,
    /// This connection was chosen to refresh the cached catalog, which the slow path does.
    renews: bool,
}

impl FastPath {
    pub fn new(caller: Arc<Caller>, flags: TransactionFlags) -> Self {
        Self { caller, shape: Vec::new(), flags, renews: false }
    }

    /// Call it after each message that the slow path has handled.
    pub fn set_flags(&mut self, flags: TransactionFlags) {
        (self.flags, self.renews) = (flags, false);
    }

    /// Whether a portal that the fast path did not pass may run code.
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
        if cacheable && let Some(classified) = cache.get(&self.shape) {
            return classified;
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
        if !assessments
            .iter()
            .all(|assessment| self.caller.decide(&policy, assessment) == ALLOWED_OUTRIGHT)
        {
            return false;
        }
        // The catalog is refreshed before a BEGIN, since a REPEATABLE READ transaction could not.
        let named = classified.mentions.as_ref().is_none_or(|all| !all.is_empty())
            || classified.control == Control::Begin;
        let mut types = types.filter(|oid| *oid >= FIRST_USER_OID).peekable();
        if classified.fetches && self.flags.cursors_run_code {
            return false;
        }
        (!named && types.peek().is_none())
            || self.ask_catalog(now, |catalog, code| {
                classified.exposure(catalog, code) & CODE == 0
                    && !types.any(|oid| code.type_exposure(oid).code)
            })
    }

    /// Whether a Parse of it is sure to run no code.
    pub fn allows_parse(&mut self, classified: &Classified, now: Timestamp) -> bool {
        let Some(mentions) = &classified.mentions else { return false };
        mentions.is_empty()
            || self.ask_catalog(now, |catalog, code| {
                classified.exposure(catalog, code) & AT_PARSE == 0
            })
    }

    /// False if no valid catalog is cached. The slow path then reads one.
    fn ask_catalog(&mut self, now: Timestamp, ask: impl FnOnce(u64, &CodeMap) -> bool) -> bool {
        let answer =
            self.caller.catalog_cache().with_current(self.flags.catalog_since, now, |catalog| {
                self.renews |= catalog.claim_renewal(now);
                !self.renews && ask(catalog.id, &catalog.code)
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
