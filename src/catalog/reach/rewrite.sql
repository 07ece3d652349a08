-- What decides whether a change to a column rewrites its table.
-- $1: the table. $2: the column, which need not exist. $3: its new type. $4: an array of function names.
WITH RECURSIVE new (oid, base, constrained) AS (
  SELECT t.oid, t.typbasetype, false
  FROM pg_catalog.pg_type t
  WHERE t.oid OPERATOR(pg_catalog.=) pg_catalog.to_regtype($3)::pg_catalog.oid
  UNION ALL
  SELECT t.oid, t.typbasetype, new.constrained OR EXISTS (
    SELECT FROM pg_catalog.pg_constraint k WHERE k.contypid OPERATOR(pg_catalog.=) new.oid
    UNION ALL
    SELECT FROM pg_catalog.pg_type d WHERE d.oid OPERATOR(pg_catalog.=) new.oid AND d.typnotnull)
  FROM new
  JOIN pg_catalog.pg_type t ON t.oid OPERATOR(pg_catalog.=) new.base
)
SELECT pg_catalog.json_build_object(
  'new', new.oid::pg_catalog.int8,
  'constrained', new.constrained,
  'unchanged', a.atttypid OPERATOR(pg_catalog.=) pg_catalog.to_regtype($3)::pg_catalog.oid,
  'old', old.oid::pg_catalog.int8,
  'old_spelling', pg_catalog.format_type(a.atttypid, a.atttypmod),
  'coercible', EXISTS (
    SELECT FROM pg_catalog.pg_cast c
    WHERE c.castsource OPERATOR(pg_catalog.=) old.oid
      AND c.casttarget OPERATOR(pg_catalog.=) new.oid
      AND c.castmethod OPERATOR(pg_catalog.=) 'b'),
  'time_zone', pg_catalog.current_setting('TimeZone'),
  'volatile', EXISTS (
    SELECT FROM pg_catalog.pg_proc p
    WHERE p.proname OPERATOR(pg_catalog.=) ANY (ARRAY(
        SELECT pg_catalog.json_array_elements_text($4::pg_catalog.json)::pg_catalog.name))
      AND p.provolatile OPERATOR(pg_catalog.=) 'v')
)::pg_catalog.text
FROM new
LEFT JOIN pg_catalog.pg_attribute a
  ON a.attrelid OPERATOR(pg_catalog.=) $1::pg_catalog.oid
  AND a.attname OPERATOR(pg_catalog.=) $2::pg_catalog.name
LEFT JOIN LATERAL (
  SELECT CASE WHEN t.typtype OPERATOR(pg_catalog.=) 'd' THEN t.typbasetype ELSE t.oid END AS oid
  FROM pg_catalog.pg_type t
  WHERE t.oid OPERATOR(pg_catalog.=) a.atttypid
) old ON true
WHERE new.base OPERATOR(pg_catalog.=) 0::pg_catalog.oid
