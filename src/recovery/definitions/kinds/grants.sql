-- Each grant is issued by its grantor, in ACL order, but not before the grantor has the grant
-- option. Default privileges that had been revoked are revoked last.
WITH item AS (
    SELECT s.key, s.kind, s.name, s.owner, target.attname, position, granted.*
    FROM securable s,
    LATERAL (SELECT NULL::name, s.acl
             UNION ALL SELECT attname, attacl FROM pg_attribute WHERE attrelid = s.relid AND NOT attisdropped
    ) target (attname, acl),
    unnest(target.acl) WITH ORDINALITY list (entry, position),
    aclexplode(ARRAY[entry]) granted
)
SELECT CASE kind WHEN 'SCHEMA' THEN 'schema_grant' ELSE 'grant' END,
       CASE WHEN attname IS NULL THEN 0 ELSE 1000000 END + greatest(2 * position, CASE WHEN grantor <> owner THEN (
           SELECT 2 * min(option.position) + 1 FROM item option
           WHERE (option.key, option.grantee) = (item.key, item.grantor) AND option.is_grantable
             AND option.attname IS NOT DISTINCT FROM item.attname) END),
       key, grantor,
       format('GRANT %s ON %s %s TO %s%s',
              string_agg(concat(privilege_type, ' (' || quote_ident(attname) || ')'), ', ' ORDER BY privilege_type),
              kind, name, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
              CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
FROM item
-- What every new object has needs no grant.
WHERE attname IS NOT NULL OR is_grantable OR grantor <> owner
   OR grantee <> owner AND NOT (grantee = 0 AND kind IN ('TYPE', 'ROUTINE'))
GROUP BY key, owner, kind, name, attname, position, grantor, grantee, is_grantable
UNION ALL
SELECT CASE kind WHEN 'SCHEMA' THEN 'schema_grant' ELSE 'handover' END, 2000000, key, owner,
       format('REVOKE %s ON %s %s FROM %s', string_agg(usual.privilege_type, ', ' ORDER BY usual.privilege_type),
              kind, name, CASE usual.grantee WHEN 0 THEN 'PUBLIC' ELSE usual.grantee::regrole::text END)
FROM securable, aclexplode(acldefault(letter::"char", owner)) usual
WHERE acl IS NOT NULL AND NOT acl @> makeaclitem(usual.grantee, owner, usual.privilege_type, false)
GROUP BY key, owner, kind, name, usual.grantee
