-- Those that CREATE TABLE leaves out: old rows may break a NOT VALID one.
SELECT 'check', 0, conrelid, con.owner,
       format('ALTER TABLE %s ADD CONSTRAINT %I %s', con.relation, conname, pg_get_constraintdef(con.oid))
FROM con LEFT JOIN rel ON rel.oid = conrelid
WHERE contype IN ('c', 'n') AND (conislocal OR rel.relispartition) AND (NOT convalidated OR rel.oid IS NULL)
