SELECT 'comment', 0, d.key, d.owner, format('COMMENT ON %s IS %L', target, description),
       jsonb_build_object('reverse', format('COMMENT ON %s IS NULL', target))
FROM doomed d
JOIN pg_description note ON (classoid, objoid) = (d.classid, d.objid),
pg_identify_object(classoid, objoid, note.objsubid) object,
LATERAL (SELECT CASE
    WHEN note.objsubid > 0 THEN 'COLUMN ' || object.identity
    WHEN d.type = 'domain constraint' THEN
        (SELECT format('CONSTRAINT %I ON DOMAIN %s', conname, contypid::regtype) FROM pg_constraint WHERE oid = d.objid)
    WHEN d.catalog = 'pg_constraint' THEN 'CONSTRAINT ' || d.identity
    WHEN d.catalog = 'pg_statistic_ext' THEN 'STATISTICS ' || d.identity
    WHEN d.catalog = 'pg_proc' THEN 'ROUTINE ' || d.identity
    ELSE upper(d.type) || ' ' || d.identity END) spelled (target)
