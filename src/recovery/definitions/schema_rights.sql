-- The rights on schemas that each owner needs to make an object again.
SELECT DISTINCT key, pg_get_userbyid(role) AS role, nspname AS schema, privilege
FROM (
    SELECT key, owner, to_regnamespace(schema), unnest('{CREATE,USAGE}'::text[])
    FROM doomed WHERE catalog IN ('pg_class', 'pg_type', 'pg_proc', 'pg_statistic_ext') AND (whole OR type = 'index')
  UNION ALL
    SELECT key, owner, relnamespace::regnamespace, 'USAGE' FROM doomed JOIN pg_class c ON c.oid = relid
  UNION ALL
    SELECT s.key, grantor, to_regnamespace(schema), 'USAGE'
    FROM securable s JOIN doomed d ON d.key = s.key AND whole, aclexplode(acl)
  UNION ALL
    SELECT key, owner, to_regnamespace((pg_identify_object(refclassid, refobjid, 0)).schema), 'USAGE'
    FROM doomed d, LATERAL (SELECT * FROM pg_depend WHERE (classid, objid) = (d.classid, d.objid) OFFSET 0) p
    WHERE owner IS NOT NULL AND (whole OR catalog NOT IN ('pg_proc', 'pg_cast'))
) needed (key, role, namespace, privilege)
JOIN pg_namespace n ON n.oid = namespace
