-- What this connection has done to each permanent relation. The counts include
-- earlier transactions, so only a difference means anything.
--
-- With $1 = 'whole' every relation is listed, and so is each that this
-- connection has locked against all others. The lock tells a table that it
-- made, emptied or dropped from one that another connection did.
WITH counted AS (
  SELECT c.oid, n.nspname, c.relname, c.relkind, c.relfilenode,
         pg_catalog.pg_stat_get_xact_tuples_inserted(c.oid) AS inserted,
         pg_catalog.pg_stat_get_xact_tuples_updated(c.oid) AS updated,
         pg_catalog.pg_stat_get_xact_tuples_deleted(c.oid) AS deleted
  FROM pg_catalog.pg_class c
  JOIN pg_catalog.pg_namespace n ON n.oid OPERATOR(pg_catalog.=) c.relnamespace
  WHERE c.oid OPERATOR(pg_catalog.>=) 16384::pg_catalog.oid
    AND c.relpersistence OPERATOR(pg_catalog.<>) 't'
    AND c.relkind OPERATOR(pg_catalog.<>) 't'
    AND ($1 OPERATOR(pg_catalog.=) 'whole' OR c.relkind OPERATOR(pg_catalog.=) ANY ('{r,m}'))
), locked AS (
  SELECT DISTINCT relation AS oid
  FROM pg_catalog.pg_locks
  WHERE $1 OPERATOR(pg_catalog.=) 'whole'
    AND pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid()
    AND mode OPERATOR(pg_catalog.=) 'AccessExclusiveLock'
    AND relation IS NOT NULL
)
SELECT pg_catalog.json_build_object(
  'counting', pg_catalog.current_setting('track_counts')::pg_catalog.bool,
  'locked', ARRAY(SELECT oid::pg_catalog.int8 FROM locked),
  'relations', ARRAY(
    SELECT pg_catalog.json_build_object(
      'oid', c.oid::pg_catalog.int8, 'schema', c.nspname, 'name', c.relname, 'kind', c.relkind,
      'file', c.relfilenode::pg_catalog.int8,
      'inserted', c.inserted, 'updated', c.updated, 'deleted', c.deleted,
      'dropped_columns', CASE WHEN $1 OPERATOR(pg_catalog.=) 'whole' THEN (
        SELECT pg_catalog.count(*) FROM pg_catalog.pg_attribute a
        WHERE a.attrelid OPERATOR(pg_catalog.=) c.oid
          AND a.attnum OPERATOR(pg_catalog.>) 0 AND a.attisdropped) ELSE 0 END)
    FROM counted c
    WHERE $1 OPERATOR(pg_catalog.=) 'whole'
       OR GREATEST(c.inserted, c.updated, c.deleted) OPERATOR(pg_catalog.>) 0))
