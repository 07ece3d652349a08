-- A partition gets its parent's triggers, but may have them switched differently.
SELECT step.phase, 0, d.relid, d.owner, step.sql
FROM doomed d
JOIN pg_trigger t ON t.oid = d.objid
LEFT JOIN pg_trigger parent ON parent.oid = t.tgparentid,
LATERAL (
    SELECT 'trigger', pg_get_triggerdef(t.oid) WHERE parent.oid IS NULL
  UNION ALL
    SELECT 'setting', format('ALTER TABLE ONLY %s %s TRIGGER %I', d.relation, CASE t.tgenabled
        WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' WHEN 'A' THEN 'ENABLE ALWAYS' ELSE 'ENABLE' END, t.tgname)
    WHERE t.tgenabled <> 'O' OR parent.tgenabled <> 'O'
) step (phase, sql)
WHERE d.catalog = 'pg_trigger'
  AND NOT EXISTS (SELECT FROM pg_constraint WHERE oid = t.tgconstraint AND contype <> 't')
