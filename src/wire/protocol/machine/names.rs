//! Tracks what each prepared statement or portal name refers to on the server.
//!
//! A Parse, Bind or Close may fail or be skipped after it is sent. If pghold guessed wrong, it
//! would assess one statement while Postgres ran another. So a change counts only once the server
//! confirms it, with one exception: messages up to the next Sync may rely on it, since the server
//! skips them if it fails.

use std::collections::HashMap;

/// Postgres compares only this many bytes of a name.
const SIGNIFICANT: usize = 63;
/// The approximate memory overhead of an entry.
const ENTRY_BYTES: usize = 256;

pub trait MemorySize {
    fn memory_size(&self) -> usize;
}

pub enum Lookup<'a, T> {
    Found(&'a T),
    Missing,
    /// The answer depends on a reply that has not arrived.
    Unconfirmed,
}

struct Entry<T> {
    confirmed: Option<T>,
    /// The newest unconfirmed change, and the Sync group that made it.
    proposed: Option<(Option<T>, u64)>,
    unconfirmed: usize,
}

impl<T> Default for Entry<T> {
    fn default() -> Self {
        Self { confirmed: None, proposed: None, unconfirmed: 0 }
    }
}

pub struct NameTable<T> {
    unnamed: Entry<T>,
    named: HashMap<Box<[u8]>, Entry<T>, foldhash::fast::RandomState>,
    /// The total size of the confirmed values that have a name.
    memory_size: usize,
}

impl<T> Default for NameTable<T> {
    fn default() -> Self {
        Self { unnamed: Entry::default(), named: HashMap::default(), memory_size: 0 }
    }
}

pub fn significant(name: &[u8]) -> &[u8] {
    name.get(..SIGNIFICANT).unwrap_or(name)
}

impl<T: MemorySize> NameTable<T> {
    pub fn memory_size(&self) -> usize {
        self.memory_size + self.named.len() * ENTRY_BYTES
    }

    /// Whether giving `name` a value would make more than `most` names.
    pub fn would_exceed(&self, name: &[u8], most: usize) -> bool {
        self.named.len() >= most && !name.is_empty() && !self.named.contains_key(name)
    }

    pub fn get(&self, name: &[u8], sync_group: u64) -> Lookup<'_, T> {
        let entry = if name.is_empty() { Some(&self.unnamed) } else { self.named.get(name) };
        let value = match entry {
            None => None,
            Some(Entry { proposed: None, confirmed, .. }) => confirmed.as_ref(),
            Some(Entry { proposed: Some((value, made_in)), .. }) if *made_in == sync_group => {
                value.as_ref()
            }
            Some(_) => return Lookup::Unconfirmed,
        };
        value.map_or(Lookup::Missing, Lookup::Found)
    }

    /// Notes a change that was sent. `confirm` or `reject` must follow.
    pub fn propose(&mut self, name: &[u8], value: Option<T>, sync_group: u64) {
        let entry = self.entry(name);
        entry.proposed = Some((value, sync_group));
        entry.unconfirmed += 1;
    }

    /// Applies a change that the server confirmed. Returns the value that it replaced.
    pub fn confirm(&mut self, name: &[u8], value: Option<T>) -> Option<T> {
        let replaced = self.set(name, value);
        self.reject(name);
        replaced
    }

    pub fn reject(&mut self, name: &[u8]) {
        let entry = self.entry(name);
        entry.unconfirmed = entry.unconfirmed.saturating_sub(1);
        if entry.unconfirmed == 0 {
            entry.proposed = None;
        }
        self.prune(name);
    }

    /// Sets the confirmed value. Returns the value that it replaced.
    pub fn set(&mut self, name: &[u8], value: Option<T>) -> Option<T> {
        let added = value.as_ref().map_or(0, T::memory_size);
        let replaced = std::mem::replace(&mut self.entry(name).confirmed, value);
        if !name.is_empty() {
            self.memory_size = (self.memory_size + added)
                .saturating_sub(replaced.as_ref().map_or(0, T::memory_size));
            self.prune(name);
        }
        replaced
    }

    pub fn clear_named(&mut self) {
        if !self.named.is_empty() {
            self.memory_size = 0;
            self.named.retain(|_, entry| {
                entry.confirmed = None;
                entry.unconfirmed > 0
            });
        }
    }

    fn entry(&mut self, name: &[u8]) -> &mut Entry<T> {
        if name.is_empty() { &mut self.unnamed } else { self.named.entry(name.into()).or_default() }
    }

    fn prune(&mut self, name: &[u8]) {
        if !name.is_empty()
            && self
                .named
                .get(name)
                .is_some_and(|entry| entry.confirmed.is_none() && entry.unconfirmed == 0)
        {
            self.named.remove(name);
        }
    }
}
