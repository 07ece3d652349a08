-- The keys of the objects that names $1 may mean: a JSON array of {"kind", "schema",
-- "name"}. One without a schema is sought along path $2, or everywhere if $3.
WITH found AS (
    SELECT asked.*, object.*, array_position($2::text[], nspname::text) AS place
    FROM json_to_recordset($1::json) AS asked (kind text, schema name, name name), LATERAL (
        SELECT 'pg_class/' || oid, relnamespace FROM pg_class
        WHERE kind = 'Relation' AND relname = name AND relkind IN ('i', 'I', 'S')
        UNION ALL SELECT 'pg_type/' || oid, typnamespace FROM pg_type WHERE kind = 'Type' AND typname = name
        -- Every overload, since a target has no argument types.
        UNION ALL SELECT 'pg_proc/' || oid, pronamespace FROM pg_proc WHERE kind = 'Function' AND proname = name
        UNION ALL SELECT 'pg_namespace/' || oid, oid FROM pg_namespace WHERE kind = 'Schema' AND nspname = name
    ) object (key, namespace)
    JOIN pg_namespace n ON n.oid = namespace
    WHERE asked.schema IS NULL OR asked.schema = nspname
)
SELECT key FROM found
WHERE schema IS NOT NULL OR kind = 'Schema' OR $3::bool OR place IS NOT NULL AND (kind = 'Function' OR place = (
    SELECT min(place) FROM found other WHERE (other.kind, other.name) = (found.kind, found.name) AND other.schema IS NULL))
