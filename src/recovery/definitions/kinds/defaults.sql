SELECT 'default', 0, d.key, d.owner,
       format('ALTER TABLE ONLY %s ALTER COLUMN %I SET DEFAULT %s', d.relation, attname, pg_get_expr(adbin, adrelid))
FROM doomed d
JOIN pg_attrdef f ON f.oid = d.objid
JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
WHERE d.catalog = 'pg_attrdef' AND attgenerated = ''
