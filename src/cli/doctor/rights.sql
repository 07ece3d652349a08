-- What role $1 can do in this database, and what role $2 would lack to undo it.
WITH tables AS (
    SELECT format('%I.%I', nspname, relname) AS name, relowner,
           has_table_privilege($1::name, c.oid, 'SELECT') AS reads,
           has_table_privilege($1::name, c.oid, 'INSERT, UPDATE, DELETE, TRUNCATE')
               OR has_any_column_privilege($1::name, c.oid, 'INSERT, UPDATE') AS writes
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
      AND has_schema_privilege($1::name, n.oid, 'USAGE')
), other_owners AS (
    SELECT rolname AS owner, rolsuper AS is_superuser, array_agg(name ORDER BY name) AS tables
    FROM tables JOIN pg_roles r ON r.oid = relowner
    WHERE writes AND NOT (pg_has_role($2::name, r.oid, 'USAGE') AND pg_has_role($2::name, r.oid,
        CASE WHEN current_setting('server_version_num')::int >= 160000 THEN 'SET' ELSE 'MEMBER' END))
    GROUP BY 1, 2
)
SELECT json_build_object(
  'power', (SELECT rolname FROM pg_roles
            WHERE pg_has_role($1::name, oid, 'MEMBER') AND (rolsuper OR rolname IN (
                'pg_execute_server_program', 'pg_write_server_files', 'pg_read_server_files',
                'rds_superuser', 'cloudsqlsuperuser', 'alloydbsuperuser', 'azure_pg_admin', 'neon_superuser'))
            ORDER BY rolname <> $1, NOT rolsuper, rolname LIMIT 1),
  'reads', (SELECT count(*) FROM tables WHERE reads),
  'writes', (SELECT count(*) FROM tables WHERE writes),
  'unreadable', ARRAY(SELECT name FROM tables WHERE writes AND NOT reads ORDER BY name),
  'other_owners', ARRAY(SELECT to_json(other_owners) FROM other_owners ORDER BY owner),
  'undo_connects', has_database_privilege($2::name, current_database(), 'CONNECT'),
  'undo_has_temporary', has_database_privilege($2::name, current_database(), 'TEMPORARY'),
  'track_counts', current_setting('track_counts')::bool)
FROM pg_roles WHERE rolname = $1
