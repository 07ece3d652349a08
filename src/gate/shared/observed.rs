//! Messages that must skip the guard when they are sent again.
//!
//! A read that trips the guard is usually judged again on the spot. That is
//! impossible once rows have gone to the client, and would be at every sending.
//! Forgetting an entry costs the agent one more round, and never a check.

use dashmap::DashMap;

use crate::approval::Agent;
use crate::gate::assess::statement::Observed;
use crate::sql::Script;

const MAX_ENTRIES: usize = 4096;

#[derive(Default)]
pub struct Observations(DashMap<u64, Observed>);

impl Observations {
    pub fn get(&self, agent: &Agent, script: &Script) -> Option<Observed> {
        (!self.0.is_empty())
            .then(|| self.0.get(&self.key(agent, script)).map(|observed| *observed))?
    }

    pub fn insert(&self, agent: &Agent, script: &Script, observed: Observed) {
        if self.0.len() >= MAX_ENTRIES {
            self.0.clear();
        }
        self.0.insert(self.key(agent, script), observed);
    }

    fn key(&self, agent: &Agent, script: &Script) -> u64 {
        std::hash::BuildHasher::hash_one(self.0.hasher(), (agent, script.canonical()))
    }
}
