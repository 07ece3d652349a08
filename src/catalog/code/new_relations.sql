-- Those of the names in $1, a JSON array, that mean a relation other than a temporary table.
SELECT name
FROM pg_catalog.json_array_elements_text($1::pg_catalog.json) name,
     pg_catalog.to_regclass(pg_catalog.quote_ident(name)) found
WHERE found IS NOT NULL AND NOT EXISTS (
  SELECT FROM pg_catalog.pg_class c
  WHERE c.oid OPERATOR(pg_catalog.=) found
    AND c.relpersistence OPERATOR(pg_catalog.=) 't' AND c.relkind OPERATOR(pg_catalog.=) 'r')
