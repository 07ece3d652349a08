//! The cached map of each database's code: which names lead to a function, a rule or a trigger.
//!
//! The map is read on an agent's connection, by whichever statement finds it too old. So pghold
//! needs no connection or rights of its own for it, and an unused database costs nothing.
//!
//! It goes by bare names across all schemas, so one copy serves every role and `search_path`.
//! A match that is too wide only costs the read-only guard.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::ArcSwapOption;
use dashmap::DashMap;
use jiff::{SignedDuration, Timestamp};

use crate::catalog;
use crate::risk::CodeMap;
use crate::upstream::{LoginName, Session, SessionError};

/// How long DDL that did not pass through this pghold can go unnoticed.
const LIFE: SignedDuration = SignedDuration::from_secs(5);
/// At this age one connection renews it, so that the others need not.
const RENEWAL: SignedDuration = SignedDuration::from_secs(4);
const KEPT_UNUSED: SignedDuration = SignedDuration::from_mins(10);

pub struct CachedCatalog {
    /// Two have the same ID only if they share their map.
    pub id: u64,
    pub code: Arc<CodeMap>,
    version: String,
    taken: Timestamp,
    generation: u64,
    renewing: AtomicBool,
}

/// What one connection knows of the catalog.
pub struct CatalogView {
    pub catalog: Arc<CachedCatalog>,
    /// It was read under an old MVCC snapshot, and may lack objects that names now resolve to.
    pub may_be_stale: bool,
}

/// The cache of one database, as one login reaches it. A pooler may send another login to another server.
pub struct CatalogCache {
    latest: ArcSwapOption<CachedCatalog>,
    /// Counts the commits of DDL through pghold, by any login.
    generation: Arc<AtomicU64>,
}

/// By address and database.
#[derive(Default)]
pub struct CatalogCaches(DashMap<(String, String), Database>);

#[derive(Default)]
struct Database {
    generation: Arc<AtomicU64>,
    by_login: HashMap<LoginName, Arc<CatalogCache>>,
}

impl CatalogCaches {
    pub fn catalog_cache(
        &self,
        server: &str,
        database: &str,
        login: &LoginName,
    ) -> Arc<CatalogCache> {
        let key = (server.to_owned(), database.to_owned());
        if let Some(known) = self.0.get(&key).and_then(|known| known.by_login.get(login).cloned()) {
            return known;
        }
        let recent = |catalog: Arc<CachedCatalog>| catalog.age(Timestamp::now()) < KEPT_UNUSED;
        self.0.retain(|_, Database { by_login, .. }| {
            by_login.retain(|_, catalog_cache| {
                Arc::strong_count(catalog_cache) > 1 || catalog_cache.latest().is_some_and(recent)
            });
            !by_login.is_empty()
        });
        let mut database = self.0.entry(key).or_default();
        let generation = database.generation.clone();
        let new = || Arc::new(CatalogCache { latest: ArcSwapOption::empty(), generation });
        database.by_login.entry(login.clone()).or_insert_with(new).clone()
    }

    pub fn invalidate(&self, server: &str, database: &str) {
        if let Some(database) = self.0.get(&(server.to_owned(), database.to_owned())) {
            database.generation.fetch_add(1, Ordering::Release);
        }
    }
}

impl CachedCatalog {
    /// If the clock was set back, it counts as old.
    fn age(&self, now: Timestamp) -> SignedDuration {
        now.duration_since(self.taken).abs()
    }

    pub fn is_due(&self, now: Timestamp) -> bool {
        self.age(now) >= RENEWAL
    }

    /// True for the one caller who should renew it.
    pub fn claim_renewal(&self, now: Timestamp) -> bool {
        self.is_due(now) && !self.renewing.swap(true, Ordering::Relaxed)
    }
}

impl CatalogCache {
    pub fn latest(&self) -> Option<Arc<CachedCatalog>> {
        self.latest.load_full()
    }

    /// Uses the cached catalog, if it is still valid and was read after `since`.
    pub fn with_current<T>(
        &self,
        since: Timestamp,
        now: Timestamp,
        read: impl FnOnce(&Arc<CachedCatalog>) -> T,
    ) -> Option<T> {
        let generation = self.generation.load(Ordering::Acquire);
        let current = |s: &&Arc<CachedCatalog>| {
            s.generation == generation && s.taken >= since && s.age(now) < LIFE
        };
        self.latest.load().as_ref().filter(current).map(read)
    }

    pub fn invalidate(&self) {
        self.generation.fetch_add(1, Ordering::Release);
    }

    /// Reads the catalog as `session` sees it. If its version is unchanged, the map is reused
    /// from the cache or from `own`.
    pub async fn take(
        &self,
        session: &mut dyn Session,
        own: Option<Arc<CachedCatalog>>,
    ) -> Result<Arc<CachedCatalog>, SessionError> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let (taken, generation) = (Timestamp::now(), self.generation.load(Ordering::Acquire));
        // Read first: a change between the two then shows as a new version next time.
        let version = catalog::code_version(session).await?;
        let (id, code) =
            match own.into_iter().chain(self.latest()).find(|known| known.version == version) {
                Some(known) => (known.id, known.code.clone()),
                None => (
                    NEXT_ID.fetch_add(1, Ordering::Relaxed),
                    Arc::new(catalog::code_map(session).await?),
                ),
            };
        Ok(Arc::new(CachedCatalog {
            id,
            code,
            version,
            taken,
            generation,
            renewing: AtomicBool::new(false),
        }))
    }

    /// Only for a catalog that was read as every connection sees it.
    pub fn publish(&self, catalog: &Arc<CachedCatalog>) {
        self.latest.store(Some(catalog.clone()));
    }
}
