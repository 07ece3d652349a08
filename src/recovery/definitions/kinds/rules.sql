SELECT step.phase, 0, d.key, d.owner, step.sql, jsonb_build_object('reverse', step.reverse)
FROM doomed d JOIN pg_rewrite w ON w.oid = d.objid,
LATERAL (
    SELECT 'trigger', rtrim(pg_get_ruledef(w.oid), ';'), NULL
  UNION ALL
    SELECT 'setting', format('ALTER TABLE %s %s RULE %I', d.relation, CASE ev_enabled
        WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE ALWAYS' END, rulename),
           format('ALTER TABLE %s ENABLE RULE %I', d.relation, rulename)
    WHERE ev_enabled <> 'O'
) step (phase, sql, reverse)
WHERE d.catalog = 'pg_rewrite' AND ev_type <> '1'
