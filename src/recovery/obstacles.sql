-- Why an undo could not write to tables $1 and make foreign keys $2, acting as
-- their owners and as roles $3. $4 is the role that undoes, or empty if unknown.
-- $5 are the tables that stay, so that their grants bind the undo, and $6 the
-- rights on schemas that it needs.
WITH RECURSIVE used (role, relid) AS (
    SELECT relowner, oid FROM pg_class WHERE oid = ANY ($1::oid[]) AND relkind IN ('r', 'p')
  UNION
    SELECT relowner, unnest(ARRAY[conrelid, confrelid])
    FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid
    WHERE k.oid = ANY ($2::oid[]) AND contype = 'f'
),
-- What Postgres may evaluate when it plans a query on a table or stores a row.
evaluated (role, relid, classid, objid) AS (
    SELECT role, used.relid, part.* FROM used, LATERAL (
        SELECT 'pg_class'::regclass::oid, relid
        UNION ALL SELECT 'pg_class'::regclass, indexrelid FROM pg_index WHERE indrelid = relid
        UNION ALL SELECT 'pg_constraint'::regclass, oid FROM pg_constraint WHERE conrelid = relid AND contype = 'c'
        UNION ALL SELECT 'pg_statistic_ext'::regclass, oid FROM pg_statistic_ext WHERE stxrelid = relid
        UNION ALL SELECT 'pg_attrdef'::regclass, d.oid
                  FROM pg_attrdef d JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
                  WHERE adrelid = relid AND attgenerated <> ''
    ) part
  UNION
    SELECT role, relid, next.* FROM evaluated e, LATERAL (
        SELECT refclassid, refobjid FROM pg_depend
        WHERE (classid, objid) = (e.classid, e.objid)
          AND refclassid = ANY ('{pg_type,pg_operator,pg_proc}'::regclass[])
        UNION ALL SELECT 'pg_constraint'::regclass, oid FROM pg_constraint
                  WHERE e.classid = 'pg_type'::regclass AND contypid = e.objid
        UNION ALL SELECT 'pg_class'::regclass, typrelid FROM pg_type
                  WHERE e.classid = 'pg_type'::regclass AND oid = e.objid AND typrelid <> 0
    ) next
),
undoer AS (SELECT oid, rolname FROM pg_roles WHERE rolname = $4)
SELECT format('table %s: restoring it would run function %s, which belongs to %s, with the rights of %s',
              relid::regclass, p.oid::regprocedure, proowner::regrole, role::regrole)
FROM evaluated JOIN pg_proc p ON classid = 'pg_proc'::regclass AND p.oid = objid
JOIN pg_language l ON l.oid = prolang
WHERE lanpltrusted AND NOT prosecdef AND NOT pg_has_role(proowner, role, 'MEMBER')
UNION
SELECT format('table %s: its owner has given up the right to %s', oid::regclass, privilege)
FROM pg_class, unnest('{SELECT,INSERT,DELETE}'::text[]) privilege
WHERE oid = ANY ($5::oid[]) AND NOT has_table_privilege(relowner, oid, privilege)
UNION
SELECT format('the objects of role %I: undo connects as %I, which is not a member of that role', r.rolname, undoer.rolname)
FROM undoer, pg_roles r
WHERE (r.rolname = ANY ($3::text[]) OR r.oid IN (SELECT relowner FROM pg_class WHERE oid = ANY ($1::oid[])))
  AND NOT (pg_has_role(undoer.oid, r.oid, 'USAGE') AND pg_has_role(undoer.oid, r.oid,
      CASE WHEN current_setting('server_version_num')::int >= 160000 THEN 'SET' ELSE 'MEMBER' END))
UNION
SELECT format('the objects of role %I: it lacks %s on schema %I, and undo connects as %I, which cannot lend it',
              needed.role, privilege, nspname, undoer.rolname)
FROM undoer, json_to_recordset($6::json) needed (role name, schema name, privilege text)
JOIN pg_namespace n ON nspname = needed.schema
WHERE NOT has_schema_privilege(needed.role, n.oid, privilege)
  AND NOT has_schema_privilege(undoer.oid, n.oid, privilege || ' WITH GRANT OPTION')
UNION
SELECT format('any rows: undo connects as %I, which may not create temporary tables', rolname)
FROM undoer WHERE NOT has_database_privilege(oid, current_database(), 'TEMPORARY')
ORDER BY 1
