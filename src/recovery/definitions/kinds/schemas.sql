-- A schema's owner may lack the privilege to create schemas, so this runs as the undo's own role.
SELECT 'schema', 0, key, NULL::oid, format('CREATE SCHEMA %s AUTHORIZATION %s', identity, owner::regrole)
FROM doomed WHERE catalog = 'pg_namespace'
UNION ALL
SELECT 'extension', 0, key, owner,
       format('CREATE EXTENSION %I SCHEMA %s VERSION %L', extname, extnamespace::regnamespace, extversion)
FROM doomed JOIN pg_extension e ON catalog = 'pg_extension' AND e.oid = objid
UNION ALL
SELECT 'default_privilege', position, key, owner,
       format('ALTER DEFAULT PRIVILEGES FOR ROLE %s IN SCHEMA %s GRANT %s ON %s TO %s%s',
              owner::regrole, defaclnamespace::regnamespace, privilege_type,
              CASE defaclobjtype WHEN 'r' THEN 'TABLES' WHEN 'S' THEN 'SEQUENCES' WHEN 'f' THEN 'FUNCTIONS' ELSE 'TYPES' END,
              CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
              CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
FROM doomed JOIN pg_default_acl a ON catalog = 'pg_default_acl' AND a.oid = objid,
unnest(defaclacl) WITH ORDINALITY list (entry, position), aclexplode(ARRAY[entry])
WHERE defaclnamespace <> 0
