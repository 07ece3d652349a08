-- Indexes, and the primary key, unique and exclusion constraints that own one.
SELECT step.phase, step.rank, rel.key, rel.relowner, step.sql, NULL::jsonb
FROM rel
JOIN pg_index ON indexrelid = rel.oid
LEFT JOIN con ON conindid = rel.oid AND contype IN ('p', 'u', 'x'),
LATERAL (
    SELECT 'index', 0, pg_get_indexdef(rel.oid) WHERE con.oid IS NULL
  UNION ALL
    SELECT 'index', 0, concat(
        format('ALTER TABLE ONLY %s ADD CONSTRAINT %I ', con.relation, conname),
        regexp_replace(pg_get_constraintdef(con.oid), ' DEFERRABLE( INITIALLY DEFERRED)?$', ''),
        -- Postgres prints the index's options only for an exclusion constraint.
        CASE WHEN contype <> 'x' THEN ' WITH (' || rel.options || ')' END,
        CASE WHEN condeferrable THEN ' DEFERRABLE' END,
        CASE WHEN condeferred THEN ' INITIALLY DEFERRED' END)
    WHERE con.oid IS NOT NULL
  UNION ALL
    SELECT 'index', 1, format('ALTER INDEX %s SET TABLESPACE %s', rel.name, rel.tablespace)
    WHERE rel.tablespace IS NOT NULL
  UNION ALL
    SELECT 'index', 1, format('ALTER INDEX %s ALTER COLUMN %s SET STATISTICS %s', rel.name, attnum, attstattarget)
    FROM pg_attribute WHERE attrelid = rel.oid AND attstattarget >= 0
  UNION ALL
    SELECT 'setting', 0, format('ALTER TABLE %s CLUSTER ON %I', indrelid::regclass, relname)
    WHERE indisclustered
  UNION ALL
    SELECT 'setting', 0, format('ALTER TABLE ONLY %s REPLICA IDENTITY USING INDEX %I', indrelid::regclass, relname)
    WHERE indisreplident
) step (phase, rank, sql)
UNION ALL
-- When a partition is attached to an existing parent, Postgres attaches its indexes too.
SELECT 'index', 2, rel.key, rel.relowner, format('ALTER INDEX %s ATTACH PARTITION %s', inhparent::regclass, rel.name), terms
FROM rel
JOIN pg_inherits ON inhrelid = rel.oid
JOIN pg_index own ON own.indexrelid = rel.oid
JOIN pg_index above ON above.indexrelid = inhparent,
coalesce((SELECT 'pg_constraint/' || oid FROM pg_constraint WHERE conindid = inhparent AND contype IN ('p', 'u', 'x')),
         'pg_class/' || inhparent) parent,
unnest(ARRAY[jsonb_build_object('beside', ARRAY[parent, 'pg_class/' || above.indrelid]),
             jsonb_build_object('beside', ARRAY[parent], 'apart', 'pg_class/' || own.indrelid)]) terms
