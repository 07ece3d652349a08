SELECT n.nspname::pg_catalog.text, p.proname::pg_catalog.text, p.pronargs::pg_catalog.text
FROM pg_catalog.pg_proc p
JOIN pg_catalog.pg_namespace n ON n.oid OPERATOR(pg_catalog.=) p.pronamespace
WHERE p.oid OPERATOR(pg_catalog.=) $1::pg_catalog.oid
