-- Returns table $1 if this role can COPY into its columns $2 without running the owner's code.
-- Base types are safe, since only a superuser can create one. Most others may contain a domain.
SELECT c.relname::text
FROM pg_class c
WHERE c.oid = $1::regclass
    AND has_table_privilege(c.oid, 'INSERT')
    AND NOT (c.relispartition OR c.relhastriggers OR c.relhasindex OR c.relrowsecurity)
    AND c.relchecks = 0
    AND NOT EXISTS (
        SELECT FROM pg_attribute a
        JOIN pg_type t ON t.oid = a.atttypid
        JOIN pg_type element ON element.oid = coalesce(nullif(t.typelem, 0), t.oid)
        WHERE a.attrelid = c.oid AND a.attnum > 0
          AND (a.attname <> ALL ($2::name[])
               OR a.attgenerated <> ''
               OR t.typtype = 'd'
               OR element.typtype NOT IN ('b', 'e')
                  AND element.typnamespace <> 'pg_catalog'::regnamespace))
