-- The statement that drops each object. There is none for an object that can be dropped only
-- along with another.
SELECT key, CASE catalog
    WHEN 'pg_class' THEN coalesce(
        (SELECT format('ALTER TABLE %s ALTER COLUMN %I DROP IDENTITY', attrelid::regclass, attname)
         FROM pg_depend p JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
         WHERE d.type = 'sequence' AND (p.classid, p.objid, deptype) = (d.classid, d.objid, 'i')),
        CASE WHEN type <> 'index' OR NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = objid)
            THEN format('DROP %s IF EXISTS %s CASCADE', upper(type), identity) END)
    WHEN 'pg_constraint' THEN
        (SELECT format('ALTER %s DROP CONSTRAINT IF EXISTS %I CASCADE',
                       coalesce('TABLE ' || relation, 'DOMAIN ' || contypid::regtype), conname)
         FROM pg_constraint WHERE oid = objid AND coninhcount = 0 AND conparentid = 0)
    WHEN 'pg_attrdef' THEN
        (SELECT format('ALTER TABLE ONLY %s ALTER COLUMN %I DROP DEFAULT', relation, attname)
         FROM pg_attrdef f JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum) WHERE f.oid = objid)
    WHEN 'pg_trigger' THEN (SELECT 'DROP TRIGGER ' || identity FROM pg_trigger WHERE oid = objid AND tgparentid = 0)
    WHEN 'pg_publication_rel' THEN
        (SELECT format('ALTER PUBLICATION %I DROP TABLE ONLY %s', pubname, relation)
         FROM pg_publication_rel listed JOIN pg_publication p ON p.oid = prpubid WHERE listed.oid = objid)
    WHEN 'pg_default_acl' THEN
        (SELECT format('ALTER DEFAULT PRIVILEGES FOR ROLE %s IN SCHEMA %s REVOKE ALL ON %s FROM %s',
                       owner::regrole, defaclnamespace::regnamespace,
                       CASE defaclobjtype WHEN 'r' THEN 'TABLES' WHEN 'S' THEN 'SEQUENCES' WHEN 'f' THEN 'FUNCTIONS' ELSE 'TYPES' END,
                       (SELECT string_agg(DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, ', ')
                        FROM aclexplode(defaclacl)))
         FROM pg_default_acl WHERE oid = objid AND defaclnamespace <> 0)
    WHEN 'pg_proc' THEN format('DROP ROUTINE %s CASCADE', identity)
    WHEN 'pg_statistic_ext' THEN 'DROP STATISTICS ' || identity
    ELSE CASE WHEN type IN ('type', 'schema', 'extension', 'policy', 'rule', 'collation', 'conversion', 'operator',
                            'operator class', 'operator family', 'event trigger', 'publication', 'server')
                   OR type LIKE 'text search %'
        THEN format('DROP %s IF EXISTS %s CASCADE', upper(type), identity) END
END
FROM doomed d WHERE whole
