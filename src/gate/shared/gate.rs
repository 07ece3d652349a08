//! The settings, stores and caches that every connection uses.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;

use super::catalog_cache::CatalogCaches;
use super::earlier_runs::Observations;
use super::live_claims::LiveClaims;
use super::shape_cache::ShapeCache;
use crate::approval::Approvals;
use crate::drain::Drain;
use crate::policy::{SharedPolicy, SharedTokens};
use crate::recovery::Recovery;
use crate::sql::Bounds;
use crate::store::SnapshotId;
use crate::upstream::{StateDbCheck, Upstream};

pub struct Gate {
    pub upstream: Upstream,
    pub policy: SharedPolicy,
    pub tokens: SharedTokens,
    pub approvals: Arc<Approvals>,
    pub recovery: Recovery,
    pub lock_timeout: Duration,
    pub bounds: Bounds,
    pub drain: Drain,
    /// Set if the state is in Postgres.
    pub state_db_check: Option<StateDbCheck>,
    /// For bypass detection: the roles of pass-through logins, each with when it was stored.
    pub pass_through_roles: DashMap<String, Option<Instant>>,
    pub shapes: ShapeCache,
    pub catalog_caches: CatalogCaches,
    pub observations: Observations,
    pub live_claims: LiveClaims,
}

impl Gate {
    pub fn new(
        upstream: Upstream,
        policy: SharedPolicy,
        tokens: SharedTokens,
        approvals: Arc<Approvals>,
        recovery: Recovery,
        lock_timeout: Duration,
    ) -> Self {
        Self {
            upstream,
            policy,
            tokens,
            approvals,
            recovery,
            lock_timeout,
            bounds: Bounds::NONE,
            drain: Drain::default(),
            state_db_check: None,
            pass_through_roles: DashMap::new(),
            shapes: ShapeCache::default(),
            catalog_caches: CatalogCaches::default(),
            observations: Observations::default(),
            live_claims: LiveClaims::default(),
        }
    }

    /// Removes a snapshot that no request uses. If that fails, housekeeping removes it later.
    pub async fn discard(&self, snapshot: Option<&SnapshotId>) {
        if let Some(id) = snapshot
            && let Err(error) = self.recovery.remove(id).await
        {
            tracing::warn!(%id, %error, "cannot remove a snapshot that no request uses");
        }
    }
}
