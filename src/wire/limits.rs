//! Limits on the number of connections and on failed logins.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::protocol::frame::Sizes;
use super::protocol::report::Report;
use super::rate::{Rate, RetryAfter};

/// Sockets allowed beyond `max_connections`, so that a full gateway still accepts cancel requests.
pub const SPARE_SOCKETS: usize = 64;

#[derive(Clone, Copy)]
pub struct Limits {
    pub sizes: Sizes,
    pub max_connections: usize,
    pub max_connections_per_agent: usize,
    pub login_timeout: Duration,
    /// Per minute, for one user name from one address.
    pub max_failed_logins: u32,
}

/// Counts connections only after authentication, so that nobody can use up an agent's limit just by
/// giving its name.
pub struct ConnectionSlots {
    limits: Limits,
    counts: Mutex<SlotCounts>,
}

#[derive(Default)]
struct SlotCounts {
    all: usize,
    by_agent: HashMap<String, usize>,
}

/// One connection's place under the limits. Dropping it frees the place.
pub struct ConnectionSlot {
    slots: Arc<ConnectionSlots>,
    agent: String,
}

/// Counts failures by address and user name together, since behind a load balancer every client has
/// the same address.
pub struct FailedLogins(Rate<Origin>);

/// A client's address and user name. A Unix socket has no address.
pub type Origin = (Option<IpAddr>, String);

impl Limits {
    pub(super) fn too_many_connections(&self) -> Report {
        let most = self.max_connections;
        Report::fatal(
            "53300",
            format!("pghold is at its limit of {most} connections (--max-connections)"),
        )
    }
}

impl ConnectionSlots {
    pub fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self { limits, counts: Mutex::default() })
    }

    pub fn take(self: &Arc<Self>, agent: &str) -> Result<ConnectionSlot, Box<Report>> {
        let (mut counts, most) = (self.lock(), self.limits.max_connections_per_agent);
        if counts.all >= self.limits.max_connections {
            return Err(self.limits.too_many_connections().into());
        }
        let own = counts.by_agent.entry(agent.to_owned()).or_default();
        if *own >= most {
            let message = format!(
                "\"{agent}\" is at its limit of {most} connections (--max-connections-per-agent)"
            );
            return Err(Report::fatal("53300", message).into());
        }
        *own += 1;
        counts.all += 1;
        Ok(ConnectionSlot { slots: self.clone(), agent: agent.to_owned() })
    }

    fn lock(&self) -> MutexGuard<'_, SlotCounts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        let mut counts = self.slots.lock();
        counts.all -= 1;
        match counts.by_agent.get_mut(&self.agent) {
            Some(own @ 2..) => *own -= 1,
            _ => drop(counts.by_agent.remove(&self.agent)),
        }
    }
}

impl FailedLogins {
    pub fn new(limits: Limits) -> Self {
        Self(Rate::new(limits.max_failed_logins))
    }

    pub fn check(&self, origin: &Origin) -> Result<(), Box<Report>> {
        self.0.check(origin, Instant::now()).map_err(|RetryAfter(seconds)| {
            let message = format!(
                "logins as \"{}\" from this address have failed over the limit of {} a minute \
                (--max-failed-logins)",
                origin.1, self.0.per_minute
            );
            let hint = format!("Correct the password, and try again in {seconds} seconds.");
            Report::fatal("28000", message).with_hint(&hint).into()
        })
    }

    pub fn count(&self, origin: Origin) {
        self.0.count(origin, Instant::now());
    }
}
