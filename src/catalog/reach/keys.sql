-- How foreign keys match rows, a JSON object each.
-- $1: an array of constraints.
SELECT pg_catalog.json_build_object(
  'oid', k.oid::pg_catalog.int8,
  'hidden', pg_catalog.row_security_active(k.conrelid),
  'pairs', ARRAY(
    SELECT pg_catalog.json_build_object(
      'referenced', referenced.attname,
      'referencing', referencing.attname,
      'operator', pg_catalog.format('OPERATOR(%I.%s)', home.nspname, o.oprname))
    FROM ROWS FROM (
      pg_catalog.unnest(k.confkey), pg_catalog.unnest(k.conkey), pg_catalog.unnest(k.conpfeqop)
    ) AS pair (referenced, referencing, operator)
    JOIN pg_catalog.pg_attribute referenced
      ON referenced.attrelid OPERATOR(pg_catalog.=) k.confrelid
      AND referenced.attnum OPERATOR(pg_catalog.=) pair.referenced
    JOIN pg_catalog.pg_attribute referencing
      ON referencing.attrelid OPERATOR(pg_catalog.=) k.conrelid
      AND referencing.attnum OPERATOR(pg_catalog.=) pair.referencing
    JOIN pg_catalog.pg_operator o ON o.oid OPERATOR(pg_catalog.=) pair.operator
    JOIN pg_catalog.pg_namespace home ON home.oid OPERATOR(pg_catalog.=) o.oprnamespace)
)::pg_catalog.text
FROM pg_catalog.pg_constraint k
WHERE k.oid OPERATOR(pg_catalog.=) ANY ($1::pg_catalog.oid[])
