-- A partition inherits its parent's triggers, but may enable or disable them differently.
SELECT step.phase, 0, d.key, d.owner, step.sql, jsonb_build_object('reverse', step.reverse)
FROM doomed d
JOIN pg_trigger t ON t.oid = d.objid
LEFT JOIN pg_trigger parent ON parent.oid = t.tgparentid,
LATERAL (
    SELECT 'trigger', pg_get_triggerdef(t.oid), NULL WHERE parent.oid IS NULL
  UNION ALL
    SELECT 'setting', format('ALTER TABLE ONLY %s %s TRIGGER %I', d.relation, CASE t.tgenabled
        WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' WHEN 'A' THEN 'ENABLE ALWAYS' ELSE 'ENABLE' END, t.tgname),
           format('ALTER TABLE ONLY %s ENABLE TRIGGER %I', d.relation, t.tgname)
    WHERE t.tgenabled <> 'O' OR parent.tgenabled <> 'O'
) step (phase, sql, reverse)
WHERE d.catalog = 'pg_trigger'
  AND NOT EXISTS (SELECT FROM pg_constraint WHERE oid = t.tgconstraint AND contype <> 't')
