-- The enforced foreign keys that an undo drops while it changes rows: those from tables $1, and
-- those to tables $2, which lose rows. For a partition, the parent's key is returned.
WITH RECURSIVE touched AS (
    SELECT oid, conparentid FROM pg_constraint k
    WHERE contype = 'f' AND (conrelid = ANY ($1::oid[]) OR confrelid = ANY ($2::oid[]))
      AND NOT to_jsonb(k) @> '{"conenforced": false}'
  UNION
    SELECT k.oid, k.conparentid FROM touched JOIN pg_constraint k ON k.oid = touched.conparentid
)
SELECT k.oid::int8, conrelid::regclass::text AS table, pg_get_userbyid(relowner) AS owner,
       format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname) AS drop
FROM touched JOIN pg_constraint k USING (oid) JOIN pg_class c ON c.oid = conrelid
WHERE k.conparentid = 0
ORDER BY k.oid
