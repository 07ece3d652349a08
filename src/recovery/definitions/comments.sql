SELECT 'comment', 0, d.relid, d.owner,
       format('COMMENT ON %s %s IS %L', CASE
           WHEN note.objsubid > 0 THEN 'COLUMN'
           WHEN d.catalog = 'pg_constraint' THEN 'CONSTRAINT'
           WHEN d.catalog = 'pg_statistic_ext' THEN 'STATISTICS'
           ELSE upper(object.type) END, object.identity, description)
FROM doomed d
JOIN pg_description note ON (classoid, objoid) = (d.classid, d.objid),
pg_identify_object(classoid, objoid, note.objsubid) object
WHERE d.objsubid = 0 AND (d.catalog <> 'pg_class' OR d.objid IN (SELECT oid FROM rel))
