SELECT step.phase, step.rank, rel.key, rel.relowner, step.sql
FROM rel
JOIN pg_sequence s ON s.seqrelid = rel.oid
LEFT JOIN pg_depend d ON d.classid = 'pg_class'::regclass AND d.objid = rel.oid
                     AND d.refclassid = 'pg_class'::regclass AND d.deptype IN ('a', 'i')
LEFT JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
LEFT JOIN pg_class t ON t.oid = a.attrelid,
format('START WITH %s INCREMENT BY %s MINVALUE %s MAXVALUE %s CACHE %s %sCYCLE',
       seqstart, seqincrement, seqmin, seqmax, seqcache, CASE WHEN NOT seqcycle THEN 'NO ' END) shape,
LATERAL (
    SELECT 'sequence', 0,
           format('CREATE %sSEQUENCE %s AS %s %s', CASE rel.relpersistence WHEN 'u' THEN 'UNLOGGED ' END,
                  rel.name, seqtypid::regtype, shape)
    WHERE d.deptype IS DISTINCT FROM 'i'
  UNION ALL
    SELECT 'column', 1, format('ALTER SEQUENCE %s OWNED BY %s.%I', rel.name, t.oid::regclass, attname)
    WHERE d.deptype = 'a'
  UNION ALL
    SELECT 'column', 1,
           format('ALTER TABLE %s ALTER COLUMN %I ADD GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)',
                  t.oid::regclass, attname, CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END,
                  rel.name, shape)
    WHERE d.deptype = 'i'
  UNION ALL
    SELECT 'column', 2,
           format('ALTER SEQUENCE %s SET %sLOGGED', rel.name, CASE rel.relpersistence WHEN 'u' THEN 'UN' END)
    WHERE d.deptype = 'i' AND rel.relpersistence <> t.relpersistence
      AND current_setting('server_version_num')::int >= 150000
) step (phase, rank, sql)
