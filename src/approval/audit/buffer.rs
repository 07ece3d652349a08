//! Buffers statement records until they are written to the store. Its memory is allocated once and
//! never grows.

use std::time::Duration;

use jiff::Timestamp;

use super::metrics::WorkspaceMetrics;
use super::record::{MAX_SQL_BYTES, StatementRecord, clip};
use super::redact::Redactor;
use crate::risk::RiskLevel;
use crate::store::{Class, Entry, Pack, Packer, STATEMENT, StoreError};

/// About two seconds of traffic on a busy gateway.
const MAX_RECORDS: usize = 64 * 1024;
const MAX_TEXT_BYTES: usize = 16 << 20;
const MAX_ERROR_BYTES: usize = 1024;

pub struct Buffer {
    slots: Vec<Slot>,
    /// The strings of all slots, concatenated.
    text: String,
    filling: bool,
}

struct Slot {
    at: Timestamp,
    duration: Duration,
    operation: &'static str,
    status: &'static str,
    observed: Option<&'static str>,
    risk_level: RiskLevel,
    truncated: bool,
    lengths: [u32; 6],
}

pub enum Pushed {
    Kept,
    /// Kept, but the buffer should be drained soon. Returned once between drains.
    Filling,
    Dropped,
}

impl Buffer {
    pub fn new() -> Self {
        Self {
            slots: Vec::with_capacity(MAX_RECORDS),
            text: String::with_capacity(MAX_TEXT_BYTES),
            filling: false,
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn push(&mut self, record: &StatementRecord<'_>) -> Pushed {
        let sql = clip(record.sql, MAX_SQL_BYTES);
        let texts = [
            record.agent.workspace.as_str(),
            &record.agent.id,
            record.database,
            sql,
            clip(record.error.unwrap_or_default(), MAX_ERROR_BYTES),
            record.approval_id.map_or("", |id| id.as_str()),
        ];
        let bytes = self.text.len() + texts.iter().map(|text| text.len()).sum::<usize>();
        let eighths = (8 * self.slots.len() / MAX_RECORDS).max(8 * bytes / MAX_TEXT_BYTES);
        // The last eighth is kept for writes and refusals, so that reads cannot crowd them out.
        let routine = || Class::of_statement(record.risk_level, record.status) == Class::Routine;
        if eighths >= 8 || (eighths == 7 && routine()) {
            return Pushed::Dropped;
        }

        self.text.extend(texts);
        self.slots.push(Slot {
            at: record.at,
            duration: record.duration,
            operation: record.operation.name(),
            status: record.status,
            observed: record.observed,
            risk_level: record.risk_level,
            truncated: sql.len() < record.sql.len(),
            lengths: texts.map(|text| text.len() as u32),
        });
        if eighths >= 2 && !self.filling {
            self.filling = true;
            return Pushed::Filling;
        }
        Pushed::Kept
    }

    /// Counts, redacts and packs the records, and leaves the buffer empty.
    pub fn drain(
        &mut self,
        redactor: &Redactor,
        workspaces: &WorkspaceMetrics,
    ) -> Result<Vec<Pack>, StoreError> {
        let mut metrics = foldhash::HashMap::default();
        let mut packer = Packer::default();
        let mut rest = self.text.as_str();
        for slot in self.slots.drain(..) {
            let [workspace, agent_id, database, sql, error, approval_id] =
                slot.lengths.map(|length| {
                    let text;
                    (text, rest) = rest.split_at(length as usize);
                    text
                });
            let metrics = metrics.entry(workspace).or_insert_with(|| workspaces.get(workspace));
            metrics.statement(slot.status, slot.risk_level, slot.duration);
            let redacted = redactor.statement(sql, slot.truncated);
            packer.push(&Entry {
                at: slot.at,
                workspace: workspace.into(),
                agent_id: agent_id.into(),
                event: STATEMENT.into(),
                status: slot.status.into(),
                operation: slot.operation.into(),
                risk_level: Some(slot.risk_level),
                duration: Some(slot.duration),
                database: database.into(),
                error: redacted.error(error),
                sql: redacted.sql,
                truncated: slot.truncated,
                observed: slot.observed.unwrap_or_default().into(),
                approval_id: approval_id.into(),
                actor: "".into(),
                note: "".into(),
            });
        }
        let packs = packer.finish();
        self.text.clear();
        self.filling = false;
        packs
    }
}
