-- TimescaleDB's compressed chunks, and their hypertables. Reading ONLY such a table misses rows.
SELECT c.oid::text
FROM timescaledb_information.chunks,
     LATERAL (VALUES (chunk_schema, chunk_name), (hypertable_schema, hypertable_name)) named (schema, name)
JOIN pg_namespace n ON nspname = schema
JOIN pg_class c ON (relnamespace, relname) = (n.oid, name)
WHERE is_compressed
