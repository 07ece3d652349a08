-- Follows dependents.sql: the relations that lose something, a JSON object each.
, loss AS (
  SELECT DISTINCT loss.*
  FROM dropped
  CROSS JOIN LATERAL (
    SELECT dropped.oid, dropped.part, true
    WHERE dropped.class OPERATOR(pg_catalog.=) 'pg_catalog.pg_class'::pg_catalog.regclass::pg_catalog.oid
    UNION ALL
    -- The relation that had this constraint, index, default, trigger, policy or partition.
    SELECT d.refobjid, 0, false
    FROM pg_catalog.pg_depend d
    WHERE d.classid OPERATOR(pg_catalog.=) dropped.class
      AND d.objid OPERATOR(pg_catalog.=) dropped.oid
      AND d.objsubid OPERATOR(pg_catalog.=) dropped.part
      AND d.refclassid OPERATOR(pg_catalog.=) 'pg_catalog.pg_class'::pg_catalog.regclass::pg_catalog.oid
      AND d.deptype OPERATOR(pg_catalog.=) 'a'
  ) loss (oid, part, dropped)
)
SELECT pg_catalog.json_build_object(
  'oid', c.oid::pg_catalog.int8,
  'dropped', loss.dropped,
  'column', (
    SELECT a.attname
    FROM pg_catalog.pg_attribute a
    WHERE a.attrelid OPERATOR(pg_catalog.=) c.oid AND a.attnum OPERATOR(pg_catalog.=) loss.part)
)::pg_catalog.text
FROM loss
JOIN pg_catalog.pg_class c ON c.oid OPERATOR(pg_catalog.=) loss.oid
-- Indexes, TOAST tables and a column's own sequence count as parts of their table.
WHERE c.relkind OPERATOR(pg_catalog.=) ANY ('{r,p,f,v,m}'::pg_catalog."char"[])
  OR c.relkind OPERATOR(pg_catalog.=) 'S' AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_depend d
    WHERE d.classid OPERATOR(pg_catalog.=) c.tableoid
      AND d.objid OPERATOR(pg_catalog.=) c.oid
      AND d.refclassid OPERATOR(pg_catalog.=) c.tableoid
    OFFSET 0)
ORDER BY c.oid, loss.part
