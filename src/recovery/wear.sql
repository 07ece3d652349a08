-- What this transaction has done to each table but $1. Other sessions truncate
-- and drop tables too, so a new or missing file counts only under our own lock.
WITH locked AS MATERIALIZED (
    SELECT relation FROM pg_locks
    WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = 'AccessExclusiveLock'
)
SELECT coalesce(oid, relation)::int8 AS oid, oid::regclass::text AS name, relfilenode::int8 AS file,
       relation IS NOT NULL AS locked,
       coalesce(pg_stat_get_xact_tuples_updated(oid) + pg_stat_get_xact_tuples_deleted(oid), 0) AS lost_rows
FROM (SELECT oid, relfilenode FROM pg_class
      WHERE relkind = 'r' AND relpersistence <> 't' AND relnamespace <> 'pg_catalog'::regnamespace) c
FULL JOIN locked ON relation = oid
WHERE coalesce(oid, relation) <> ALL ($1::oid[])
