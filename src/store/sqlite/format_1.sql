-- Times are nanoseconds since 1970.

-- `document` is the approval, as JSON. The other columns are derived from it, to find it by.
CREATE TABLE approvals (
    id                TEXT PRIMARY KEY,
    code              TEXT NOT NULL UNIQUE,
    snapshot_id       TEXT UNIQUE,
    workspace         TEXT NOT NULL,
    agent_id          TEXT NOT NULL,
    database          TEXT NOT NULL,
    fingerprint       TEXT NOT NULL,
    created_at        INTEGER NOT NULL,
    revision          INTEGER NOT NULL,
    status            TEXT NOT NULL,
    due_at            INTEGER,
    stands_until      INTEGER,
    closed_at         INTEGER,
    snapshot_unneeded INTEGER NOT NULL,
    document          TEXT NOT NULL
) STRICT;
CREATE INDEX approvals_standing ON approvals (workspace, agent_id, database, fingerprint)
    WHERE stands_until IS NOT NULL;
CREATE INDEX approvals_pending ON approvals (workspace, agent_id, due_at) WHERE status = 'pending';
CREATE INDEX approvals_due ON approvals (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX approvals_closed ON approvals (closed_at) WHERE closed_at IS NOT NULL;
CREATE INDEX approvals_unneeded ON approvals (snapshot_id) WHERE snapshot_unneeded;

CREATE TABLE strikes (
    workspace TEXT NOT NULL,
    agent_id  TEXT NOT NULL,
    at        INTEGER NOT NULL
) STRICT;
CREATE INDEX strikes_agent ON strikes (workspace, agent_id, at);

CREATE TABLE quarantines (
    workspace TEXT NOT NULL,
    agent_id  TEXT NOT NULL,
    until     INTEGER NOT NULL,
    PRIMARY KEY (workspace, agent_id)
) STRICT;

-- A row is a pack of `count` entries; store/pack.rs describes the payload.
CREATE TABLE audit (
    id        INTEGER PRIMARY KEY,
    class     INTEGER NOT NULL,
    workspace TEXT NOT NULL,
    agent_id  TEXT NOT NULL,
    event     TEXT NOT NULL,
    status    TEXT NOT NULL,
    operation TEXT NOT NULL,
    first_at  INTEGER NOT NULL,
    last_at   INTEGER NOT NULL,
    count     INTEGER NOT NULL,
    payload   BLOB NOT NULL
) STRICT;
CREATE INDEX audit_time ON audit (workspace, last_at);
CREATE INDEX audit_agent ON audit (workspace, agent_id, last_at);
CREATE INDEX audit_status ON audit (workspace, status, last_at);
CREATE INDEX audit_operation ON audit (workspace, operation, last_at);
CREATE INDEX audit_age ON audit (class, last_at);

-- The bytes that each class takes, allowing 300 for a row's other columns and its index entries.
CREATE TABLE audit_size (class INTEGER PRIMARY KEY, bytes INTEGER NOT NULL) STRICT;
INSERT INTO audit_size VALUES (0, 0), (1, 0), (2, 0);
CREATE TRIGGER audit_grows AFTER INSERT ON audit BEGIN
    UPDATE audit_size SET bytes = bytes + length(new.payload) + 300 WHERE class = new.class;
END;
CREATE TRIGGER audit_shrinks AFTER DELETE ON audit BEGIN
    UPDATE audit_size SET bytes = bytes - length(old.payload) - 300 WHERE class = old.class;
END;
