-- The checks that CREATE TABLE leaves out. An existing partition inherits its parent's
-- automatically.
SELECT 'check', 0, con.key, con.owner,
       format('ALTER TABLE %s ADD CONSTRAINT %I %s', con.relation, conname, pg_get_constraintdef(con.oid)),
       CASE WHEN NOT conislocal THEN jsonb_build_object('beside', ARRAY['pg_class/' || conrelid]) END
FROM con JOIN pg_class t ON t.oid = conrelid
WHERE contype IN ('c', 'n') AND whole AND (conislocal OR relispartition)
