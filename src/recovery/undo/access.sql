-- About how many rows table $1 has, and whether its primary key, if any, is of
-- types that pg_catalog can read and compare.
SELECT greatest(reltuples, 0)::int8 AS estimated_rows, NOT EXISTS (
    SELECT FROM pg_constraint
    JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
    JOIN pg_type t ON t.oid = atttypid
    WHERE conrelid = c.oid AND contype = 'p'
      AND typtype <> 'e' AND (typtype <> 'b' OR typnamespace <> 'pg_catalog'::regnamespace)) AS indexed
FROM pg_class c WHERE oid = $1::oid
