//! What an earlier run of a message showed that its text and the catalog do not.
//!
//! A read that fails the read-only guard is usually judged again at once. That is not possible
//! after rows have gone to the client, so the message is remembered and held when it is sent
//! again. Forgetting an entry costs the agent one more try, and never skips a check.

use dashmap::DashMap;

use crate::approval::Agent;
use crate::sql::Script;

const MAX_ENTRIES: usize = 4096;

/// From the least to the most suspect. Anything but `Nothing` is inspected, and not guarded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Observed {
    #[default]
    Nothing,
    /// It was not seen to write, but the guard cannot be used for it.
    SkipGuard,
    /// It tried to write under the guard.
    TriedToWrite,
    /// It changed a table that its code does not name.
    WroteElsewhere,
}

#[derive(Default)]
pub struct Observations(DashMap<u64, Observed>);

impl Observations {
    pub fn get(&self, agent: &Agent, script: &Script) -> Observed {
        if self.0.is_empty() {
            return Observed::Nothing;
        }
        self.0.get(&self.key(agent, script)).map_or(Observed::Nothing, |observed| *observed)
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
