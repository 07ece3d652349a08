-- A partition gets its foreign keys from its parent. One with a name of its own
-- is made first, lowest level first, and the parent's then adopts it.
SELECT CASE WHEN parent.oid IS NULL THEN 'foreign_key' ELSE 'partition_foreign_key' END,
       -(SELECT count(*) FROM pg_partition_ancestors(con.conrelid)), con.key, con.owner,
       format('ALTER TABLE %s ADD CONSTRAINT %I %s', con.relation, con.conname, pg_get_constraintdef(con.oid))
FROM con LEFT JOIN pg_constraint parent ON parent.oid = con.conparentid
WHERE con.contype = 'f'
  AND (parent.oid IS NULL OR (parent.conrelid <> con.conrelid AND parent.conname <> con.conname))
