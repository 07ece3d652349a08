-- The keys of the objects that names $1 may mean: a JSON array of {"kind", "schema",
-- "name"}. One without a schema is sought all along path $2, or everywhere if $3,
-- since CREATE and ALTER do not look for it in the same way.
SELECT DISTINCT key
FROM json_to_recordset($1::json) AS asked (kind text, schema name, name name), LATERAL (
    SELECT 'pg_class/' || oid, relnamespace FROM pg_class WHERE kind = 'Relation' AND relname = name
    UNION ALL SELECT 'pg_type/' || oid, typnamespace FROM pg_type WHERE kind = 'Type' AND typname = name
    UNION ALL SELECT 'pg_proc/' || oid, pronamespace FROM pg_proc WHERE kind = 'Function' AND proname = name
    UNION ALL SELECT 'pg_namespace/' || oid, oid FROM pg_namespace WHERE kind = 'Schema' AND nspname = name
) object (key, namespace)
JOIN pg_namespace n ON n.oid = namespace
WHERE coalesce(asked.schema = nspname, kind = 'Schema' OR $3::bool OR nspname::text = ANY ($2::text[]))
