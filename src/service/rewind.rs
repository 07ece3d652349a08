//! Undoing all that one agent has done since some time: all or nothing in each database.

use std::cmp::Reverse;
use std::collections::HashSet;

use jiff::Timestamp;

use super::undo::{UndoFailure, UndoRequest, Undone, has_lost_snapshot};
use crate::gate::Gate;
use crate::store::{Agent, Approval, Execution};

const MOST_STATEMENTS: u32 = 1000;

#[derive(Default)]
pub struct Rewound {
    /// By the database's name.
    pub databases: Vec<(String, Result<Undone, UndoFailure>)>,
    /// What ran in that time and stays, newest first, each with the reason.
    pub not_covered: Vec<(Approval, &'static str)>,
}

impl Gate {
    /// Takes whole transactions, also one that began before `since`. Do not drop the future.
    pub async fn rewind(
        &self,
        agent: &Agent,
        since: Timestamp,
        order: UndoRequest<'_>,
    ) -> Result<Rewound, UndoFailure> {
        let executed = self.approvals.executed_since(agent, since, MOST_STATEMENTS).await?;
        let executed = executed.ok_or_else(|| {
            UndoFailure::Refused(format!(
                "the agent ran more than {MOST_STATEMENTS} statements in that time; rewind to a later time first"
            ))
        })?;
        let (mut rewound, mut seen) = (Rewound::default(), HashSet::new());
        let mut databases: Vec<(String, Vec<Approval>)> = Vec::new();
        for approval in executed {
            if seen.contains(&approval.id) {
                continue;
            }
            let transaction = self.approvals.transaction_of(&approval).await?;
            let is_whole = !transaction.iter().any(has_lost_snapshot);
            for member in transaction {
                seen.insert(member.id.clone());
                let why = match member.execution {
                    Execution::Undone => continue,
                    _ if member.request.snapshot_id.is_none() => "it has no snapshot",
                    _ if !is_whole => "a snapshot of its transaction has been removed",
                    Execution::Claimed if member.xid.is_none() => {
                        "it is not known to have committed"
                    }
                    _ => {
                        let is_beside =
                            |other: &Approval| other.request.same_database(&member.request);
                        match databases.iter_mut().find(|(_, group)| group.iter().all(is_beside)) {
                            Some((_, group)) => group.push(member),
                            None => databases.push((member.request.database.clone(), vec![member])),
                        }
                        continue;
                    }
                };
                rewound.not_covered.push((member, why));
            }
        }
        rewound.not_covered.sort_by_key(|(approval, _)| Reverse(approval.executed_at));
        databases.sort_by(|(a, _), (b, _)| a.cmp(b));
        for (database, approvals) in databases {
            match self.undo_together(approvals, order).await {
                Err(
                    UndoFailure::NotExecuted | UndoFailure::AlreadyUndone | UndoFailure::Nothing(_),
                ) => {}
                outcome => rewound.databases.push((database, outcome)),
            }
        }
        Ok(rewound)
    }
}
