-- An existing parent would build its own indexes on a partition that has none, so in that case
-- the partition is attached after its indexes are created.
SELECT phase, 0, rel.key, parent.relowner,
       format('ALTER TABLE ONLY %s ATTACH PARTITION %s %s', parent.oid::regclass, rel.name,
              pg_get_expr(rel.relpartbound, rel.oid)), terms
FROM rel JOIN pg_inherits ON inhrelid = rel.oid JOIN pg_class parent ON parent.oid = inhparent,
LATERAL (VALUES ('partition', jsonb_build_object('beside', ARRAY['pg_class/' || parent.oid])),
                ('rejoin', jsonb_build_object('apart', 'pg_class/' || parent.oid))) step (phase, terms)
WHERE rel.relispartition AND rel.relkind IN ('r', 'p')
