-- Follows dependents.sql: the objects that go with those named, each as [object, how many in all].
SELECT pg_catalog.json_build_array(
  pg_catalog.json_build_object('kind', object.type, 'name', object.identity),
  pg_catalog.count(*) OVER ()
)::pg_catalog.text
FROM (
  SELECT class, oid, part, pg_catalog.bool_and(cascaded) AS cascaded
  FROM dropped
  WHERE NOT EXISTS (
    SELECT FROM root
    WHERE root.class OPERATOR(pg_catalog.=) dropped.class
      AND root.oid OPERATOR(pg_catalog.=) dropped.oid)
    OR dropped.part OPERATOR(pg_catalog.<>) 0 AND dropped.cascaded
  GROUP BY class, oid, part
) gone
CROSS JOIN LATERAL pg_catalog.pg_identify_object(gone.class, gone.oid, gone.part) object
-- What nobody made by name is left out: a row type, a view's rule, a key's index and triggers.
WHERE NOT EXISTS (
    SELECT FROM pg_catalog.pg_depend d
    WHERE d.classid OPERATOR(pg_catalog.=) gone.class
      AND d.objid OPERATOR(pg_catalog.=) gone.oid
      AND d.objsubid OPERATOR(pg_catalog.=) gone.part
      AND d.deptype OPERATOR(pg_catalog.=) ANY ('{i,P}'::pg_catalog."char"[])
      -- A partitioned table depends on itself in this way.
      AND d.refobjid OPERATOR(pg_catalog.<>) gone.oid
    OFFSET 0)
  AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_constraint k
    WHERE k.tableoid OPERATOR(pg_catalog.=) gone.class
      AND k.oid OPERATOR(pg_catalog.=) gone.oid
      AND k.contype OPERATOR(pg_catalog.=) 'n'
    OFFSET 0)
  AND (gone.cascaded OR object.type OPERATOR(pg_catalog.<>) 'default value')
  AND (object.schema OPERATOR(pg_catalog.^@) 'pg_toast') IS NOT TRUE
ORDER BY gone.cascaded DESC, object.type, object.identity
LIMIT 100
