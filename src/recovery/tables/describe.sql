-- The tables among $1 that store rows, and whether this connection can save them.
SELECT c.oid::int8, nspname AS schema, relname AS name, pg_get_userbyid(relowner) AS owner,
       ARRAY(SELECT json_build_object('name', attname, 'type', format_type(atttypid, atttypmod))
             FROM pg_attribute
             WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
             ORDER BY attnum) AS columns,
       coalesce((SELECT array_agg(attname ORDER BY array_position(conkey, attnum))
                 FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
                 WHERE conrelid = c.oid AND contype = 'p'
                 HAVING bool_and(attgenerated = '')), '{}') AS key,
       CASE WHEN NOT (has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT'))
                THEN format('role %s may not read it', current_user)
            WHEN row_security_active(c.oid)
                THEN format('row security may hide some of its rows from role %s', current_user)
            -- This query sees the catalog as the transaction does; the function sees it as it is now.
            WHEN current_setting('transaction_isolation') NOT LIKE 'read %' AND EXISTS (
                SELECT FROM generate_series(relnatts + 1, 1600) attnum
                WHERE has_column_privilege(c.oid, attnum::int2, 'SELECT') IS NOT NULL)
                THEN 'it has gained a column since this transaction began; start a new one'
       END AS obstacle,
       CASE WHEN NOT has_table_privilege(c.oid, 'UPDATE, DELETE, TRUNCATE')
           THEN format('role %s may not lock it, which takes the UPDATE, DELETE or TRUNCATE right', current_user)
       END AS unlockable,
       pg_table_size(c.oid) AS size,
       -- If another role owned a view of this name, reading it would run that role's code.
       EXISTS (SELECT FROM pg_class v JOIN pg_namespace s ON s.oid = v.relnamespace JOIN pg_roles r ON r.oid = v.relowner
               WHERE (s.nspname, v.relname) = ('timescaledb_information', 'chunks') AND rolsuper) AS has_timescaledb
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE c.oid = ANY ($1::oid[]) AND relkind = 'r'
ORDER BY nspname, relname
