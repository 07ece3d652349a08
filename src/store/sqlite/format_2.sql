-- The approvals that have run and still have their snapshots.
CREATE INDEX approvals_undoable ON approvals (created_at)
    WHERE status = 'approved' AND due_at IS NULL AND closed_at IS NULL;
