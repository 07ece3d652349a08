-- The facts of each object, as (key, name, value). They are aggregated by key, so that no step
-- takes quadratic time.
SELECT key, fact.*
FROM doomed d LEFT JOIN stored USING (classid, objid),
coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = relid), relid) home, jsonb_each(jsonb_build_object(
    'oid', objid::int8, 'identity', type || ' ' || identity, 'version', version,
    'description', pg_describe_object(classid, objid, 0), 'owner', pg_get_userbyid(owner),
    'home', home::int8,
    'table', (SELECT jsonb_build_object('schema', nspname, 'name', relname)
              FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = home),
    'linked', ARRAY(SELECT unnest(ARRAY[conrelid, confrelid])::regclass::text FROM pg_constraint
                    WHERE catalog = 'pg_constraint' AND oid = objid AND contype = 'f'))) fact (name, value)
WHERE whole
UNION ALL
SELECT key, 'statements', jsonb_agg(coalesce(terms, '{}') || jsonb_build_object(
    'phase', phase, 'rank', rank, 'role', pg_get_userbyid(role), 'sql', sql) ORDER BY rank, sql, phase, terms ? 'apart')
FROM definition GROUP BY key
UNION ALL
SELECT key, 'relations', jsonb_agg(jsonb_build_object('oid', c.oid::int8, 'schema', nspname, 'name', relname, 'kind', relkind))
FROM part JOIN pg_class c ON catalog = 'pg_class' AND c.oid = objid JOIN pg_namespace n ON n.oid = relnamespace
GROUP BY key
UNION ALL
SELECT key, 'securables', jsonb_agg(jsonb_build_object('kind', kind, 'name', name)) FROM securable GROUP BY key
UNION ALL
SELECT key, 'schema_rights', jsonb_agg(to_jsonb(schema_right)) FROM schema_right GROUP BY key
UNION ALL
SELECT key, CASE WHEN needs THEN 'needs' ELSE 'goes_with' END, jsonb_agg(target ORDER BY target) FROM link GROUP BY key, needs
UNION ALL
SELECT key, 'removal', to_jsonb(sql) FROM removal WHERE sql IS NOT NULL
UNION ALL
SELECT key, 'nested_domain', to_jsonb(domain) FROM nested_domain
UNION ALL
SELECT key, 'obstacle', to_jsonb(min(reason)) FROM refusal GROUP BY key
UNION ALL
SELECT key, 'stamp', to_jsonb(md5(string_agg(mark, ',' ORDER BY mark))) FROM stamp GROUP BY key
