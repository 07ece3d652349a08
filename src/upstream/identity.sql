-- What the server says of itself and of this session, and whether $1 is one of its roles.
-- It runs on agents' connections too, so every name is qualified.
SELECT pg_catalog.json_build_object(
  'role', SESSION_USER,
  'database', datname,
  'database_oid', oid::pg_catalog.int8,
  'started', EXTRACT(epoch FROM pg_catalog.pg_postmaster_start_time())::pg_catalog.text,
  'shows_system', pg_catalog.has_function_privilege(
      pg_catalog.to_regprocedure('pg_catalog.pg_control_system()')::pg_catalog.oid, 'EXECUTE'),
  'has_role', EXISTS (SELECT FROM pg_catalog.pg_roles WHERE rolname OPERATOR(pg_catalog.=) $1)
)::pg_catalog.text
FROM pg_catalog.pg_database WHERE datname OPERATOR(pg_catalog.=) pg_catalog.current_database()
