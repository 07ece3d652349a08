-- The key that tells a table's rows apart, a JSON object for each table that has one:
-- its primary key, or else a unique index on columns that are all NOT NULL.
-- $1: an array of tables.
SELECT DISTINCT ON (i.indrelid) pg_catalog.json_build_object(
  'table', i.indrelid::pg_catalog.int8,
  'lockable', pg_catalog.has_any_column_privilege(i.indrelid, 'UPDATE'),
  'columns', key.columns
)::pg_catalog.text
FROM pg_catalog.pg_index i
CROSS JOIN LATERAL (
  SELECT pg_catalog.count(*) AS found, pg_catalog.json_agg(pg_catalog.json_build_object(
    'name', a.attname,
    'equals', pg_catalog.format('OPERATOR(%I.%s)', home.nspname, o.oprname),
    'binary', t.typsend::pg_catalog.oid OPERATOR(pg_catalog.<>) 0::pg_catalog.oid
      AND t.typcategory OPERATOR(pg_catalog.<>) ALL ('{S,E}')) ORDER BY a.attnum) AS columns
  FROM ROWS FROM (
    pg_catalog.unnest(i.indkey::pg_catalog.int2[]), pg_catalog.unnest(i.indclass::pg_catalog.oid[])
  ) AS part (number, class)
  JOIN pg_catalog.pg_attribute a
    ON a.attrelid OPERATOR(pg_catalog.=) i.indrelid AND a.attnum OPERATOR(pg_catalog.=) part.number
  JOIN pg_catalog.pg_type t ON t.oid OPERATOR(pg_catalog.=) a.atttypid
  JOIN pg_catalog.pg_opclass c ON c.oid OPERATOR(pg_catalog.=) part.class
  JOIN pg_catalog.pg_am method ON method.oid OPERATOR(pg_catalog.=) c.opcmethod
  JOIN pg_catalog.pg_amop equality
    ON equality.amopfamily OPERATOR(pg_catalog.=) c.opcfamily
    AND equality.amoplefttype OPERATOR(pg_catalog.=) c.opcintype
    AND equality.amoprighttype OPERATOR(pg_catalog.=) c.opcintype
    AND equality.amopstrategy OPERATOR(pg_catalog.=) 3::pg_catalog.int2
  JOIN pg_catalog.pg_operator o ON o.oid OPERATOR(pg_catalog.=) equality.amopopr
  JOIN pg_catalog.pg_namespace home ON home.oid OPERATOR(pg_catalog.=) o.oprnamespace
  WHERE a.attnotnull AND method.amname OPERATOR(pg_catalog.=) 'btree'
) key
WHERE i.indrelid OPERATOR(pg_catalog.=) ANY ($1::pg_catalog.oid[])
  AND i.indisunique AND i.indisvalid AND i.indpred IS NULL
  AND key.found OPERATOR(pg_catalog.=) i.indnkeyatts
ORDER BY i.indrelid, i.indisprimary DESC, i.indexrelid
