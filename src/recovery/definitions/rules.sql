SELECT step.phase, 0, d.relid, d.owner, step.sql
FROM doomed d JOIN pg_rewrite w ON w.oid = d.objid,
LATERAL (
    SELECT 'trigger', rtrim(pg_get_ruledef(w.oid), ';')
  UNION ALL
    SELECT 'setting', format('ALTER TABLE %s %s RULE %I', d.relation, CASE ev_enabled
        WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE ALWAYS' END, rulename)
    WHERE ev_enabled <> 'O'
) step (phase, sql)
WHERE d.catalog = 'pg_rewrite' AND ev_type <> '1'
