-- What code could change about a connection without writing a row, and whether it wrote one.
-- $1: an array of the guarded settings. $2: those of them that every role may read.
SELECT pg_catalog.json_build_object(
  'read_only', pg_catalog.current_setting('transaction_read_only')::pg_catalog.bool,
  -- Any write gives its savepoint a transaction ID, and a lock on it. The top
  -- level's own does not count: pg_current_xact_id() assigns that too.
  'writing_savepoints', CASE WHEN pg_catalog.pg_current_xact_id_if_assigned() IS NULL THEN 0 ELSE (
    SELECT pg_catalog.count(*) FROM pg_catalog.pg_locks
    WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid()
      AND transactionid OPERATOR(pg_catalog.<>)
          pg_catalog.pg_current_xact_id_if_assigned()::pg_catalog.xid) END,
  'held_cursors', (SELECT pg_catalog.count(*) FROM pg_catalog.pg_cursors WHERE is_holdable),
  'settings', ARRAY(
    SELECT pg_catalog.current_setting(name, true)
    FROM pg_catalog.unnest(
      CASE WHEN pg_catalog.pg_has_role('pg_read_all_settings', 'USAGE') THEN $1 ELSE $2 END::pg_catalog.text[]
    ) AS name))
