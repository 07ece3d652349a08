-- What goes when objects are dropped: the start of losses.sql and of listing.sql.
-- $1: a JSON array of {"kind", "oid", "schema", "name", "cascade"}.
WITH RECURSIVE asked AS (
  SELECT *
  FROM pg_catalog.json_to_recordset($1::pg_catalog.json) AS (
    kind pg_catalog.text, oid pg_catalog.oid, schema pg_catalog.name, name pg_catalog.name,
    cascade pg_catalog.bool)
  LIMIT pg_catalog.json_array_length($1::pg_catalog.json)
), root AS (
  SELECT object.*, asked.cascade
  FROM asked
  CROSS JOIN LATERAL (
    SELECT CASE
      WHEN asked.schema OPERATOR(pg_catalog.=) 'pg_temp' THEN pg_catalog.pg_my_temp_schema()
      ELSE (
        SELECT n.oid FROM pg_catalog.pg_namespace n
        WHERE n.nspname OPERATOR(pg_catalog.=) asked.schema)
    END AS oid
  ) home
  CROSS JOIN LATERAL (
    SELECT c.tableoid, c.oid, 0
    FROM pg_catalog.pg_class c
    WHERE asked.kind OPERATOR(pg_catalog.=) 'relation' AND c.oid OPERATOR(pg_catalog.=) asked.oid
    UNION ALL
    SELECT 'pg_catalog.pg_class'::pg_catalog.regclass::pg_catalog.oid, a.attrelid, a.attnum
    FROM pg_catalog.pg_attribute a
    WHERE asked.kind OPERATOR(pg_catalog.=) 'column'
      AND a.attrelid OPERATOR(pg_catalog.=) asked.oid
      AND a.attname OPERATOR(pg_catalog.=) asked.name
    UNION ALL
    SELECT n.tableoid, n.oid, 0
    FROM pg_catalog.pg_namespace n
    WHERE asked.kind OPERATOR(pg_catalog.=) 'schema' AND n.nspname OPERATOR(pg_catalog.=) asked.name
    UNION ALL
    SELECT t.tableoid, t.oid, 0
    FROM pg_catalog.pg_type t
    WHERE asked.kind OPERATOR(pg_catalog.=) 'type'
      AND t.typname OPERATOR(pg_catalog.=) asked.name
      AND CASE WHEN asked.schema IS NULL THEN pg_catalog.pg_type_is_visible(t.oid)
               ELSE t.typnamespace OPERATOR(pg_catalog.=) home.oid END
    UNION ALL
    -- Every overload, since a target has no argument types.
    SELECT p.tableoid, p.oid, 0
    FROM pg_catalog.pg_proc p
    WHERE asked.kind OPERATOR(pg_catalog.=) 'function'
      AND p.proname OPERATOR(pg_catalog.=) asked.name
      AND CASE WHEN asked.schema IS NULL THEN pg_catalog.pg_function_is_visible(p.oid)
               ELSE p.pronamespace OPERATOR(pg_catalog.=) home.oid END
  ) object (class, oid, part)
), dropped (class, oid, part, cascade, cascaded) AS (
  SELECT class, oid, part, cascade, false FROM root
  UNION
  SELECT next.class, next.oid, next.part, dropped.cascade, next.cascaded
  FROM dropped
  CROSS JOIN LATERAL (
    SELECT d.classid, d.objid, d.objsubid, d.deptype OPERATOR(pg_catalog.=) 'n'
    FROM pg_catalog.pg_depend d
    WHERE d.refclassid OPERATOR(pg_catalog.=) dropped.class
      AND d.refobjid OPERATOR(pg_catalog.=) dropped.oid
      AND dropped.part OPERATOR(pg_catalog.=) ANY (ARRAY[0, d.refobjsubid])
      AND (dropped.cascade OR d.deptype OPERATOR(pg_catalog.<>) 'n')
    UNION ALL
    -- CASCADE into a part of something drops the whole: the view of a rule, the extension of a member.
    SELECT d.refclassid, d.refobjid, d.refobjsubid, true
    FROM pg_catalog.pg_depend d
    WHERE dropped.cascaded
      AND d.classid OPERATOR(pg_catalog.=) dropped.class
      AND d.objid OPERATOR(pg_catalog.=) dropped.oid
      AND d.objsubid OPERATOR(pg_catalog.=) dropped.part
      AND d.deptype OPERATOR(pg_catalog.=) ANY ('{i,e}'::pg_catalog."char"[])
  ) next (class, oid, part, cascaded)
)
