-- The rights on schemas that each owner needs to make its objects again.
SELECT DISTINCT pg_get_userbyid(role) AS role, nspname AS schema, privilege
FROM (
    SELECT relowner, relnamespace::regnamespace, 'CREATE' FROM rel
  UNION
    SELECT owner, stxnamespace::regnamespace, unnest('{CREATE,USAGE}'::text[])
    FROM doomed JOIN pg_statistic_ext s ON catalog = 'pg_statistic_ext' AND s.oid = objid
  UNION
    SELECT unnest(owner || ARRAY(SELECT grantor FROM aclexplode(relacl))), relnamespace::regnamespace, 'USAGE'
    FROM doomed JOIN pg_class c ON c.oid = relid
  UNION
    SELECT owner, to_regnamespace((pg_identify_object(refclassid, refobjid, 0)).schema), 'USAGE'
    FROM doomed JOIN pg_depend USING (classid, objid) WHERE owner IS NOT NULL
) needed (role, namespace, privilege)
JOIN pg_namespace n ON n.oid = namespace
ORDER BY 1, 2, 3
