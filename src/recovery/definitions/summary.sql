SELECT
    ARRAY(SELECT oid::int8 FROM rel) AS relations,
    ARRAY(SELECT oid::int8 FROM con) AS constraints,
    ARRAY(SELECT reason FROM refusal) AS refusals,
    ARRAY(SELECT to_json(schema_right) FROM schema_right) AS schema_rights,
    ARRAY(SELECT json_build_object('schema', nspname, 'name', relname, 'kind', relkind)
          FROM rel JOIN pg_namespace n ON n.oid = relnamespace ORDER BY rel.name) AS created,
    ARRAY(SELECT DISTINCT unnest(ARRAY[conrelid, confrelid])::regclass::text
          FROM con WHERE contype = 'f') AS linked,
    ARRAY(SELECT json_build_object('phase', phase, 'relation', relid::regclass,
                                   'role', pg_get_userbyid(role), 'sql', sql)
          FROM definition ORDER BY rank, relid, sql) AS definitions
