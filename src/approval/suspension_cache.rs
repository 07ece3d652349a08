//! The in-memory copy of the suspensions, which every statement reads without taking a lock.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, PoisonError};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::sync::Mutex;

use crate::store::{Agent, Record, Suspension};

pub(super) struct SuspensionCache {
    pub(super) all: ArcSwap<Vec<Arc<Suspension>>>,
    /// When the last suspension ends, in Unix seconds. After that, lookups return at once.
    pub(super) last_second: AtomicI64,
    /// Recent strikes. The lock is held throughout any change, so that only one strike can start a
    /// quarantine.
    pub(super) strikes: Mutex<HashMap<Agent, Vec<Timestamp>>>,
    /// The suspensions that are not in the store yet. The lock is held while `all` is replaced.
    unsaved: std::sync::Mutex<Vec<Suspension>>,
}

impl SuspensionCache {
    pub fn new(all: Vec<Suspension>) -> Self {
        let suspensions = Self {
            all: ArcSwap::default(),
            last_second: 0.into(),
            strikes: Mutex::default(),
            unsaved: std::sync::Mutex::default(),
        };
        suspensions.update(|stored, _| stored.extend(all.into_iter().map(Arc::new)));
        suspensions
    }

    /// Applies `change` to the list of all suspensions and the list of unsaved ones.
    pub(super) fn update(
        &self,
        change: impl FnOnce(&mut Vec<Arc<Suspension>>, &mut Vec<Suspension>),
    ) {
        let mut unsaved = self.unsaved.lock().unwrap_or_else(PoisonError::into_inner);
        let mut all = Vec::clone(&self.all.load());
        change(&mut all, &mut unsaved);
        for new in unsaved.iter() {
            all.retain(|old| old.primary_key() != new.primary_key());
            all.push(Arc::new(new.clone()));
        }
        let last = all.iter().map(|suspension| suspension.ends_at().as_second()).max();
        self.all.store(Arc::new(all));
        self.last_second.store(last.unwrap_or(i64::MIN), Ordering::Release);
    }

    /// Adds an unsaved suspension, replacing any other on the same agent or workspace.
    pub(super) fn begin(&self, new: &Suspension) {
        self.update(|_, unsaved| {
            unsaved.retain(|old| old.primary_key() != new.primary_key());
            unsaved.push(new.clone());
        });
    }

    pub(super) fn unsaved(&self) -> Vec<Suspension> {
        self.unsaved.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
