SELECT step.phase, step.rank, d.key, step.role, step.sql
FROM doomed d JOIN pg_statistic_ext s ON s.oid = d.objid,
format('%s.%I', stxnamespace::regnamespace, stxname) name,
LATERAL (
    SELECT 'setting', 0, d.owner, pg_get_statisticsobjdef(s.oid)
  UNION ALL
    SELECT 'setting', 1, d.owner, format('ALTER STATISTICS %s SET STATISTICS %s', name, stxstattarget)
    WHERE stxstattarget >= 0
  UNION ALL
    SELECT 'handover', 0, NULL, format('ALTER STATISTICS %s OWNER TO %s', name, stxowner::regrole)
    WHERE stxowner <> d.owner
) step (phase, rank, role, sql)
WHERE d.catalog = 'pg_statistic_ext'
