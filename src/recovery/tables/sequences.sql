-- The sequences among relations $1, and those that a TRUNCATE of tables $2 can restart.
SELECT nspname AS schema, relname AS name,
       has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT') AS readable
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind = 'S' AND (c.oid = ANY ($1::oid[]) OR pg_has_role(relowner, 'USAGE') AND c.oid IN (
    SELECT objid FROM pg_depend
    WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass
      AND refobjid = ANY ($2::oid[]) AND deptype IN ('a', 'i')))
ORDER BY 1, 2
