-- No row if this server has no database $1. Else why role $2 could get at it, if it could.
-- $3 is the state's own role. A member of a role can take on all that it has.
SELECT (
    SELECT CASE WHEN r.rolname = $2 THEN 'it ' ELSE format('it is a member of %I, which ', r.rolname) END
           || found.reason
    FROM pg_roles r, LATERAL (SELECT CASE
        WHEN r.rolsuper THEN 'is a superuser'
        WHEN r.rolname = $3 THEN 'is the role of --state'
        WHEN r.oid = state.datdba THEN 'owns the state database'
        WHEN r.rolcreaterole AND current_setting('server_version_num')::int < 160000
            THEN 'has CREATEROLE, and so can join any role'
        WHEN r.rolname IN ('pg_read_all_data', 'pg_write_all_data') THEN 'has rights on every table'
        WHEN r.rolname IN ('pg_read_server_files', 'pg_write_server_files', 'pg_execute_server_program')
            THEN 'can reach the server''s files'
        WHEN EXISTS (SELECT FROM pg_shdepend
                     WHERE dbid = state.oid AND refclassid = 'pg_authid'::regclass AND refobjid = r.oid)
            THEN 'has rights in the state database'
    END) found (reason)
    WHERE found.reason IS NOT NULL AND pg_has_role($2::name, r.oid, 'MEMBER')
    ORDER BY r.rolname <> $2, r.rolname LIMIT 1)
FROM pg_database state WHERE datname = $1
