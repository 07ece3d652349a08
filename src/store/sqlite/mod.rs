//! The store as one SQLite file in the data folder.
//!
//! Every query runs on a blocking thread. One connection writes, so writes
//! queue here and never meet in SQLite.

mod approvals;
mod audit;
mod file;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use rusqlite::{Connection, TransactionBehavior, params};
use tokio::sync::{Mutex, watch};

use super::{
    Admission, Agent, Approval, ApprovalId, Class, Entry, Filter, Inserted, Pack, Selection,
    SnapshotId, Store, StoreError, from_nanos, nanos,
};

type Shared = Arc<Mutex<Connection>>;

pub struct Sqlite {
    reader: Shared,
    /// Apart from `reader`, so that a long search does not hold up an agent.
    audit_reader: Shared,
    writer: Shared,
    changes: watch::Sender<()>,
    _lock: file::Lock,
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self(format!("{}: {error}", file::DATABASE))
    }
}

impl Sqlite {
    /// Opens the store in `folder`, creating both if need be.
    pub fn open(folder: &Path) -> Result<Self, StoreError> {
        let share = |connection| Arc::new(Mutex::new(connection));
        let lock = file::Lock::take(folder)?;
        let path = folder.join(file::DATABASE);
        Ok(Self {
            writer: share(file::open_writer(&path)?),
            reader: share(file::open_reader(&path)?),
            audit_reader: share(file::open_reader(&path)?),
            changes: watch::Sender::new(()),
            _lock: lock,
        })
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        run(&self.writer, |db| transact(db, Durability::Synced, work)).await
    }
}

async fn run<T: Send + 'static>(
    connection: &Shared,
    work: impl FnOnce(&mut Connection) -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    let mut connection = Arc::clone(connection).lock_owned().await;
    let finished = tokio::task::spawn_blocking(move || work(&mut connection)).await;
    finished.map_err(|e| StoreError(format!("the store stopped: {e}")))?
}

enum Durability {
    /// Survives a power cut.
    Synced,
    /// Survives the death of the process.
    Written,
}

fn transact<T>(
    db: &mut Connection,
    durability: Durability,
    work: impl FnOnce(&Connection) -> Result<T, StoreError>,
) -> Result<T, StoreError> {
    db.execute_batch(match durability {
        Durability::Synced => "PRAGMA synchronous = FULL",
        Durability::Written => "PRAGMA synchronous = NORMAL",
    })?;
    let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let result = work(&transaction)?;
    transaction.commit()?;
    Ok(result)
}

#[async_trait]
impl Store for Sqlite {
    async fn insert(
        &self,
        approval: &Approval,
        admission: Option<Admission>,
        event: Pack,
    ) -> Result<Inserted, StoreError> {
        let approval = approval.clone();
        self.write(move |db| {
            let inserted = approvals::insert(db, &approval, admission)?;
            if matches!(inserted, Inserted::Stored) {
                audit::insert(db, &event)?;
            }
            Ok(inserted)
        })
        .await
    }

    async fn replace(&self, approval: &Approval, event: Option<Pack>) -> Result<bool, StoreError> {
        let (approval, changes) = (approval.clone(), self.changes.clone());
        run(&self.writer, move |db| {
            let replaced = transact(db, Durability::Synced, |db| {
                let replaced = approvals::replace(db, &approval)?;
                if replaced && let Some(event) = &event {
                    audit::insert(db, event)?;
                }
                Ok(replaced)
            })?;
            if replaced {
                changes.send_replace(());
            }
            Ok(replaced)
        })
        .await
    }

    async fn find(&self, key: &str) -> Result<Option<Approval>, StoreError> {
        let key = key.to_owned();
        run(&self.reader, move |db| approvals::find(db, &key)).await
    }

    async fn standing(
        &self,
        agent: &Agent,
        database: &str,
        fingerprint: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        let (agent, database, print) = (agent.clone(), database.to_owned(), fingerprint.to_owned());
        run(&self.reader, move |db| approvals::standing(db, &agent, &database, &print, now)).await
    }

    async fn pending(&self, workspace: &str, now: Timestamp) -> Result<Vec<Approval>, StoreError> {
        let workspace = workspace.to_owned();
        run(&self.reader, move |db| approvals::pending(db, &workspace, now)).await
    }

    async fn count_pending(
        &self,
        agent: Option<&Agent>,
        now: Timestamp,
    ) -> Result<u32, StoreError> {
        let agent = agent.cloned();
        run(&self.reader, move |db| approvals::count_pending(db, agent.as_ref(), now)).await
    }

    async fn select(
        &self,
        selection: Selection,
        offset: u32,
        limit: u32,
    ) -> Result<Vec<Approval>, StoreError> {
        run(&self.audit_reader, move |db| approvals::select(db, &selection, offset, limit)).await
    }

    async fn due(&self, now: Timestamp) -> Result<Vec<ApprovalId>, StoreError> {
        let sql = "SELECT id FROM approvals WHERE due_at <= ? ORDER BY due_at";
        run(&self.reader, move |db| approvals::ids(db, sql, [nanos(now)])).await
    }

    async fn unneeded_snapshots(&self) -> Result<Vec<SnapshotId>, StoreError> {
        let sql = "SELECT snapshot_id FROM approvals WHERE snapshot_unneeded";
        run(&self.reader, move |db| approvals::ids(db, sql, [])).await
    }

    async fn undoable_before(&self, cutoff: Timestamp) -> Result<Vec<ApprovalId>, StoreError> {
        let sql = "SELECT id FROM approvals WHERE created_at < ?
                   AND status = 'approved' AND due_at IS NULL AND closed_at IS NULL";
        run(&self.reader, move |db| approvals::ids(db, sql, [nanos(cutoff)])).await
    }

    fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    async fn add_strike(
        &self,
        agent: &Agent,
        at: Timestamp,
        since: Timestamp,
    ) -> Result<u32, StoreError> {
        let Agent { id, workspace } = agent.clone();
        self.write(move |db| {
            let old = "DELETE FROM strikes WHERE workspace = ? AND agent_id = ? AND at <= ?";
            db.execute(old, params![workspace, id, nanos(since)])?;
            db.execute("INSERT INTO strikes VALUES (?, ?, ?)", params![workspace, id, nanos(at)])?;
            let count = "SELECT count(*) FROM strikes WHERE workspace = ? AND agent_id = ?";
            Ok(db.query_row(count, [workspace, id], |row| row.get(0))?)
        })
        .await
    }

    async fn quarantine(
        &self,
        agent: &Agent,
        until: Timestamp,
        event: Pack,
    ) -> Result<(), StoreError> {
        let Agent { id, workspace } = agent.clone();
        self.write(move |db| {
            let set = "INSERT OR REPLACE INTO quarantines VALUES (?, ?, ?)";
            db.execute(set, params![workspace, id, nanos(until)])?;
            let clear = "DELETE FROM strikes WHERE workspace = ? AND agent_id = ?";
            db.execute(clear, [workspace, id])?;
            audit::insert(db, &event)
        })
        .await
    }

    async fn quarantines(&self, now: Timestamp) -> Result<Vec<(Agent, Timestamp)>, StoreError> {
        run(&self.reader, move |db| {
            let sql = "SELECT workspace, agent_id, until FROM quarantines WHERE until > ?";
            let mut statement = db.prepare(sql)?;
            let rows = statement.query_and_then([nanos(now)], |row| {
                Ok((Agent { workspace: row.get(0)?, id: row.get(1)? }, from_nanos(row.get(2)?)))
            })?;
            rows.collect()
        })
        .await
    }

    async fn append(&self, packs: Vec<Pack>, budget: u64) -> Result<(), StoreError> {
        run(&self.writer, move |db| {
            transact(db, Durability::Written, |db| {
                packs.iter().try_for_each(|pack| audit::insert(db, pack))?;
                audit::trim(db, Class::Routine, budget)?;
                audit::trim(db, Class::Notable, budget)
            })
        })
        .await
    }

    async fn entries(&self, filter: Filter) -> Result<Vec<Entry<'static>>, StoreError> {
        run(&self.audit_reader, move |db| audit::entries(db, &filter)).await
    }

    async fn forget(&self, cutoff: Timestamp) -> Result<(), StoreError> {
        self.write(move |db| {
            for sql in [
                "DELETE FROM audit WHERE class IN (SELECT class FROM audit_size) AND last_at < ?",
                "DELETE FROM approvals WHERE closed_at < ?",
                "DELETE FROM strikes WHERE at < ?",
                "DELETE FROM quarantines WHERE until < ?",
            ] {
                db.execute(sql, [nanos(cutoff)])?;
            }
            Ok(())
        })
        .await
    }
}
