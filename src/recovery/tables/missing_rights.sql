-- Why an undo could not write to tables $1, acting as their owners and as roles $2.
-- $3 is the role that undoes, or empty if unknown, and $4 the rights on schemas
-- that it needs. $5 says whether it creates a schema.
WITH undoer AS (SELECT oid, rolname FROM pg_roles WHERE rolname = $3)
SELECT format('table %s: its owner has given up the right to %s', oid::regclass, privilege)
FROM pg_class, unnest('{SELECT,INSERT,DELETE}'::text[]) privilege
WHERE oid = ANY ($1::oid[]) AND NOT has_table_privilege(relowner, oid, privilege)
UNION
SELECT format('the objects of role %I: undo connects as %I, which is not a member of that role', r.rolname, undoer.rolname)
FROM undoer, pg_roles r
WHERE (r.rolname = ANY ($2::text[]) OR r.oid IN (SELECT relowner FROM pg_class WHERE oid = ANY ($1::oid[])))
  AND NOT (pg_has_role(undoer.oid, r.oid, 'USAGE') AND pg_has_role(undoer.oid, r.oid,
      CASE WHEN current_setting('server_version_num')::int >= 160000 THEN 'SET' ELSE 'MEMBER' END))
UNION
SELECT format('the objects of role %I: it lacks %s on schema %I, and undo connects as %I, which cannot lend it',
              needed.role, privilege, nspname, undoer.rolname)
FROM undoer, json_to_recordset($4::json) needed (role name, schema name, privilege text)
JOIN pg_namespace n ON nspname = needed.schema
WHERE NOT has_schema_privilege(needed.role, n.oid, privilege)
  AND NOT has_schema_privilege(undoer.oid, n.oid, privilege || ' WITH GRANT OPTION')
UNION
SELECT format('any rows: undo connects as %I, which may not create temporary tables', rolname)
FROM undoer WHERE NOT has_database_privilege(oid, current_database(), 'TEMPORARY')
UNION
SELECT format('a schema: undo connects as %I, which may not create schemas', rolname)
FROM undoer WHERE $5::bool AND NOT has_database_privilege(oid, current_database(), 'CREATE')
UNION
SELECT format('any rows: undo connects as %I, which is no role of this server', $3)
WHERE $3 <> '' AND NOT EXISTS (SELECT FROM undoer)
ORDER BY 1
