-- Statements that take back what ALTER DEFAULT PRIVILEGES gave to new relations $1.
SELECT format('REVOKE ALL ON %1$s FROM %2$s; GRANT ALL ON %1$s TO %3$s',
              CASE relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || oid::regclass,
              (SELECT string_agg(CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END, ', ')
               FROM (SELECT relowner UNION SELECT grantee FROM aclexplode(relacl)) holder (role)),
              relowner::regrole)
FROM pg_class
WHERE oid = ANY ($1::text[]::regclass[]) AND relacl IS NOT NULL
