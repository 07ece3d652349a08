//! A per-minute rate limit for each key, as a bucket that refills evenly. The caller passes the
//! time.
//!
//! The governor crate does not fit. Limiting failed logins needs `check` and `count` as separate
//! steps, and governor can evict only the keys whose buckets are full, which does not bound memory.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const MINUTE: Duration = Duration::from_secs(60);
/// Unauthenticated clients choose the keys, so their number is capped. At the cap, the half of the
/// keys with the least usage is forgotten.
const MAX_KEYS: usize = 32 * 1024;

pub struct Rate<K> {
    pub per_minute: u32,
    /// When each bucket will be full again.
    full_at: Mutex<HashMap<K, Instant>>,
}

/// The seconds, rounded up, until the limit allows one more event.
#[derive(Debug, PartialEq, Eq)]
pub struct RetryAfter(pub u16);

impl<K: Hash + Eq> Rate<K> {
    pub fn new(per_minute: u32) -> Self {
        Self { per_minute, full_at: Mutex::default() }
    }

    /// Counts an event if the limit allows it.
    pub fn take(&self, key: K, now: Instant) -> Result<(), RetryAfter> {
        self.check(&key, now).map(|()| self.count(key, now))
    }

    pub fn check(&self, key: &K, now: Instant) -> Result<(), RetryAfter> {
        let used = self.lock().get(key).map(|full| full.saturating_duration_since(now));
        match (used.unwrap_or_default() + self.interval()).saturating_sub(MINUTE) {
            Duration::ZERO => Ok(()),
            over => Err(RetryAfter(over.as_secs_f64().ceil() as u16)),
        }
    }

    /// Counts an event that has already happened, even if it is over the limit.
    pub fn count(&self, key: K, now: Instant) {
        let mut all = self.lock();
        if all.len() >= MAX_KEYS {
            let mut times: Vec<Instant> = all.values().copied().collect();
            let (_, &mut median, _) = times.select_nth_unstable(MAX_KEYS / 2);
            all.retain(|_, full| *full > median);
        }
        let full = all.entry(key).or_insert(now);
        *full = now.max(*full) + self.interval();
    }

    fn interval(&self) -> Duration {
        MINUTE / self.per_minute.max(1)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<K, Instant>> {
        self.full_at.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minutes_quota_passes_at_once_and_refills_evenly() {
        let (rate, now) = (Rate::new(3), Instant::now());
        let take = |key, seconds| rate.take(key, now + Duration::from_secs(seconds));
        assert_eq!([0; 4].map(|at| take("a", at)), [Ok(()), Ok(()), Ok(()), Err(RetryAfter(20))]);
        assert_eq!(take("b", 0), Ok(()));
        assert_eq!(
            [19, 20, 20].map(|at| take("a", at)),
            [Err(RetryAfter(1)), Ok(()), Err(RetryAfter(20))]
        );
    }

    #[test]
    fn a_flood_of_keys_takes_bounded_memory_and_resets_no_heavy_user() {
        let (rate, now) = (Rate::new(2), Instant::now());
        rate.count(0, now);
        (0..3 * MAX_KEYS).for_each(|key| rate.count(key, now));
        assert!(rate.lock().len() <= MAX_KEYS);
        assert_eq!(rate.check(&0, now), Err(RetryAfter(30)));
    }
}
