-- Statements that revoke all grants on objects $1, such as those from ALTER DEFAULT PRIVILEGES,
-- and leave the built-in defaults. $1 is a JSON array of {"kind", "name"}.
SELECT format('REVOKE ALL ON %1$s %2$s FROM %3$s CASCADE; GRANT ALL ON %1$s %2$s TO %4$s%5$s', kind, name,
              (SELECT string_agg(CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END, ', ')
               FROM (SELECT owner UNION SELECT grantee FROM aclexplode(acl)) holder (role)),
              owner::regrole, CASE WHEN kind IN ('TYPE', 'ROUTINE') THEN ', PUBLIC' END)
FROM json_to_recordset($1::json) AS wanted (kind text, name text), LATERAL (
    SELECT relowner, coalesce(relacl, acldefault('r', relowner)) || ARRAY(SELECT unnest(attacl) FROM pg_attribute WHERE attrelid = oid)
    FROM pg_class WHERE oid = CASE WHEN kind IN ('TABLE', 'SEQUENCE') THEN to_regclass(name) END
      AND (relacl IS NOT NULL OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = oid AND attacl IS NOT NULL))
    UNION ALL SELECT typowner, typacl FROM pg_type WHERE oid = CASE kind WHEN 'TYPE' THEN to_regtype(name) END
    UNION ALL SELECT proowner, proacl FROM pg_proc WHERE oid = CASE kind WHEN 'ROUTINE' THEN to_regprocedure(name) END
    UNION ALL SELECT nspowner, nspacl FROM pg_namespace WHERE oid = CASE kind WHEN 'SCHEMA' THEN to_regnamespace(name) END
) found (owner, acl)
WHERE acl IS NOT NULL
