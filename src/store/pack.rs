//! Audit entries in bulk: many entries, one row.
//!
//! A row and its indexes cost more than relaying the statement did. So entries
//! that agree on every column that a filter can name share a row, and the
//! indexes still say exactly which rows match.
//!
//! A payload is one zstd frame of records. A record is, little-endian: the
//! time (i64 nanoseconds), the duration (u64 nanoseconds, all ones for none),
//! the risk level (u8, all ones for none), whether the SQL was cut (u8), and
//! seven texts, each a u32 length and UTF-8.

use std::borrow::Cow;
use std::time::Duration;

use super::entry::{Class, Entry};
use super::error::StoreError;
use super::time::{from_nanos, nanos};
use crate::risk::RiskLevel;

/// The most that the times in one pack differ by, in nanoseconds. With this bound, an index on
/// a pack's last time also limits its first.
pub(super) const MAX_SPAN: i64 = 10_000_000_000;

/// A pack is closed at this size, which bounds what a reader unpacks for one entry.
const FULL_BYTES: usize = 128 * 1024;

/// What the entries of a pack have in common.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct PackKey<'a> {
    pub class: Class,
    pub workspace: Cow<'a, str>,
    pub agent_id: Cow<'a, str>,
    pub event: Cow<'a, str>,
    pub status: Cow<'a, str>,
    pub operation: Cow<'a, str>,
    pub approval_id: Cow<'a, str>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct PackSpan {
    pub first_at: i64,
    pub last_at: i64,
    pub count: u32,
}

#[derive(Debug)]
pub struct Pack {
    pub(super) key: PackKey<'static>,
    pub(super) span: PackSpan,
    pub(super) payload: Vec<u8>,
}

impl Pack {
    pub fn single(entry: &Entry<'_>) -> Result<Self, StoreError> {
        let mut open = OpenPack::new(nanos(entry.at));
        open.push(entry);
        open.close(&PackKey::of(entry))
    }

    /// Its workspace, and how many entries it holds.
    pub fn tally(&self) -> (&str, u32) {
        (&self.key.workspace, self.span.count)
    }

    /// In the order written.
    pub(super) fn entries(&self) -> Result<Vec<Entry<'static>>, StoreError> {
        let PackKey { workspace, agent_id, event, status, operation, .. } = self.key.clone();
        let shared = Entry { workspace, agent_id, event, status, operation, ..Entry::default() };
        unpack(&shared, &self.payload)
    }
}

/// Sorts entries into packs.
#[derive(Default)]
pub struct Packer<'a> {
    groups: foldhash::HashMap<PackKey<'a>, Vec<OpenPack>>,
}

impl<'a> Packer<'a> {
    pub fn push(&mut self, entry: &Entry<'a>) {
        let at = nanos(entry.at);
        let group = self.groups.entry(PackKey::of(entry)).or_default();
        match group.last_mut() {
            Some(open) if open.takes(at) => open.push(entry),
            _ => {
                let mut open = OpenPack::new(at);
                open.push(entry);
                group.push(open);
            }
        }
    }

    pub fn finish(self) -> Result<Vec<Pack>, StoreError> {
        let mut packs = Vec::new();
        for (key, group) in self.groups {
            for open in group {
                packs.push(open.close(&key)?);
            }
        }
        Ok(packs)
    }
}

impl<'a> PackKey<'a> {
    fn of(entry: &Entry<'a>) -> Self {
        Self {
            class: entry.class(),
            workspace: entry.workspace.clone(),
            agent_id: entry.agent_id.clone(),
            event: entry.event.clone(),
            status: entry.status.clone(),
            operation: entry.operation.clone(),
            approval_id: entry.approval_id.clone(),
        }
    }
}

struct OpenPack {
    span: PackSpan,
    records: Vec<u8>,
}

impl OpenPack {
    fn new(at: i64) -> Self {
        Self { span: PackSpan { first_at: at, last_at: at, count: 0 }, records: Vec::new() }
    }

    fn takes(&self, at: i64) -> bool {
        let span = self.span.last_at.max(at).saturating_sub(self.span.first_at.min(at));
        self.records.len() < FULL_BYTES && span <= MAX_SPAN
    }

    fn push(&mut self, entry: &Entry<'_>) {
        let at = nanos(entry.at);
        self.span.first_at = self.span.first_at.min(at);
        self.span.last_at = self.span.last_at.max(at);
        self.span.count += 1;

        let duration = entry.duration.and_then(|d| u64::try_from(d.as_nanos()).ok());
        let out = &mut self.records;
        out.extend_from_slice(&at.to_le_bytes());
        out.extend_from_slice(&duration.unwrap_or(u64::MAX).to_le_bytes());
        out.push(entry.risk_level.map_or(u8::MAX, |level| level as u8));
        out.push(entry.truncated.into());
        let Entry { database, sql, observed, error, approval_id, actor, note, .. } = entry;
        for text in [database, sql, observed, error, approval_id, actor, note] {
            out.extend_from_slice(&(text.len() as u32).to_le_bytes());
            out.extend_from_slice(text.as_bytes());
        }
    }

    fn close(self, key: &PackKey<'_>) -> Result<Pack, StoreError> {
        let own = |text: &str| Cow::Owned(text.to_owned());
        Ok(Pack {
            key: PackKey {
                class: key.class,
                workspace: own(&key.workspace),
                agent_id: own(&key.agent_id),
                event: own(&key.event),
                status: own(&key.status),
                operation: own(&key.operation),
                approval_id: own(&key.approval_id),
            },
            span: self.span,
            payload: zstd::bulk::compress(&self.records, 1)
                .map_err(|e| StoreError(format!("cannot compress audit entries: {e}")))?,
        })
    }
}

/// `shared` gives the fields that a payload leaves to its [`PackKey`].
fn unpack(shared: &Entry<'static>, payload: &[u8]) -> Result<Vec<Entry<'static>>, StoreError> {
    let damaged = || StoreError("a row of the audit trail is damaged".into());
    let records = zstd::decode_all(payload).map_err(|_| damaged())?;
    let mut reader = Reader(&records);
    let mut entries = Vec::new();
    while !reader.0.is_empty() {
        entries.push(reader.entry(shared).ok_or_else(damaged)?);
    }
    Ok(entries)
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn entry(&mut self, shared: &Entry<'static>) -> Option<Entry<'static>> {
        let at = from_nanos(i64::from_le_bytes(self.bytes()?));
        let duration = u64::from_le_bytes(self.bytes()?);
        let [level, truncated] = self.bytes()?;
        Some(Entry {
            at,
            duration: (duration != u64::MAX).then(|| Duration::from_nanos(duration)),
            risk_level: RiskLevel::ALL.get(usize::from(level)).copied(),
            truncated: truncated != 0,
            database: self.text()?,
            sql: self.text()?,
            observed: self.text()?,
            error: self.text()?,
            approval_id: self.text()?,
            actor: self.text()?,
            note: self.text()?,
            ..shared.clone()
        })
    }

    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    fn text(&mut self) -> Option<Cow<'static, str>> {
        let length = u32::from_le_bytes(self.bytes()?) as usize;
        let bytes = self.0.split_off(..length)?;
        Some(str::from_utf8(bytes).ok()?.to_owned().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_format_1_still_reads_and_a_cut_one_is_an_error() {
        let mut record = b"\x07\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0\x05\x01".to_vec();
        record.extend((b'a'..=b'g').flat_map(|letter| [1, 0, 0, 0, letter]));
        let read = |bytes| unpack(&Entry::default(), &zstd::bulk::compress(bytes, 1).unwrap());

        let [e] = &read(&record).unwrap()[..] else { panic!() };
        assert_eq!((nanos(e.at), e.duration), (7, Some(Duration::from_nanos(9))));
        assert_eq!((e.risk_level, e.truncated), (Some(RiskLevel::Critical), true));
        let texts = [&e.database, &e.sql, &e.observed, &e.error, &e.approval_id, &e.actor, &e.note];
        assert_eq!(texts, ["a", "b", "c", "d", "e", "f", "g"]);
        assert!((1..record.len()).all(|end| read(&record[..end]).is_err()));
    }
}
