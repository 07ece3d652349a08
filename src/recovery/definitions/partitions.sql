-- A parent that still stands would build indexes of its own on a bare
-- partition, so there the partition is attached once it has them.
SELECT CASE WHEN parent.oid IN (SELECT oid FROM rel) THEN 'partition' ELSE 'rejoin' END, 0,
       rel.oid, parent.relowner,
       format('ALTER TABLE ONLY %s ATTACH PARTITION %s %s', parent.oid::regclass, rel.name,
              pg_get_expr(rel.relpartbound, rel.oid))
FROM rel JOIN pg_inherits ON inhrelid = rel.oid JOIN pg_class parent ON parent.oid = inhparent
WHERE rel.relispartition AND rel.relkind IN ('r', 'p')
