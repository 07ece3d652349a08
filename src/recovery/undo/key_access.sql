-- About how many rows table $1 has; whether its primary key is of types that
-- pg_catalog can read and compare; and whether its owner can set all its other
-- columns without a foreign key acting on that.
SELECT greatest(reltuples, 0)::int8 AS estimated_rows,
       NOT EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                   WHERE attrelid = c.oid AND attnum = ANY (key.conkey) AND typtype <> 'e'
                     AND (typtype <> 'b' OR typnamespace <> 'pg_catalog'::regnamespace)) AS indexed,
       has_table_privilege(relowner, c.oid, 'UPDATE')
       AND NOT EXISTS (SELECT FROM pg_attribute
                       WHERE attrelid = c.oid AND attidentity = 'a' AND attnum <> ALL (key.conkey))
       -- Swapped values would leave a check pending, and the table could not be altered.
       AND NOT EXISTS (SELECT FROM pg_constraint k WHERE k.conrelid = c.oid AND k.condeferred AND k.contype <> 'f')
       AND NOT EXISTS (SELECT FROM pg_constraint k
                       WHERE k.contype = 'f' AND k.confrelid = c.oid AND NOT k.confkey <@ key.conkey) AS updatable
FROM pg_class c LEFT JOIN pg_constraint key ON key.conrelid = c.oid AND key.contype = 'p'
WHERE c.oid = $1::oid
