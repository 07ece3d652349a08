-- Each grant is made by its grantor, in the order of the list, but not before
-- the grantor has the option. What the owner gave up goes last of all.
WITH item AS (
    SELECT rel.oid, rel.relowner, target.attname, position, granted.*,
           CASE relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || rel.name AS object
    FROM rel,
    LATERAL (SELECT NULL::name, relacl UNION ALL SELECT attname, attacl FROM col WHERE attrelid = rel.oid) target (attname, acl),
    unnest(acl) WITH ORDINALITY list (entry, position),
    aclexplode(ARRAY[entry]) granted
)
SELECT 'grant',
       CASE WHEN attname IS NULL THEN 0 ELSE 1000000 END + greatest(2 * position, (
           SELECT 2 * min(option.position) + 1 FROM item option
           WHERE (option.oid, option.grantee) = (item.oid, item.grantor) AND option.is_grantable
             AND option.attname IS NOT DISTINCT FROM item.attname AND item.grantor <> item.relowner)),
       oid, grantor,
       format('GRANT %s ON %s TO %s%s',
              string_agg(concat(privilege_type, ' (' || quote_ident(attname) || ')'), ', '), object,
              CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
              CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
FROM item
GROUP BY oid, relowner, object, attname, position, grantor, grantee, is_grantable
UNION ALL
SELECT 'handover', 0, rel.oid, relowner,
       format('REVOKE %s ON %s %s FROM %s', string_agg(usual.privilege_type, ', '),
              CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, rel.name, relowner::regrole)
FROM rel, aclexplode(acldefault(CASE relkind WHEN 'S' THEN 's' ELSE 'r' END::"char", relowner)) usual
WHERE relacl IS NOT NULL AND NOT EXISTS (
    SELECT FROM item WHERE item.oid = rel.oid AND attname IS NULL AND item.grantee = rel.relowner
      AND item.privilege_type = usual.privilege_type)
GROUP BY rel.oid, relowner, relkind, rel.name
