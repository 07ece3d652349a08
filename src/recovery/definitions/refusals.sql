-- What the other files would not bring back exactly, and why.
SELECT DISTINCT format('%s: %s', pg_describe_object(classid, objid, objsubid), reason)
FROM (
    SELECT classid, objid, objsubid, CASE
        WHEN relid IS NULL THEN 'pghold cannot recreate this kind of object'
        WHEN objsubid > 0 AND relid NOT IN (SELECT oid FROM rel) THEN 'pghold cannot bring back a dropped column'
        WHEN EXISTS (SELECT FROM pg_seclabel WHERE (classoid, objoid) = (d.classid, d.objid))
            THEN 'it has a security label'
        WHEN EXISTS (SELECT FROM pg_depend p WHERE (p.classid, p.objid) = (d.classid, d.objid) AND deptype IN ('e', 'x'))
            THEN 'it is tied to an extension'
        WHEN catalog = 'pg_type' THEN
            (SELECT 'it has grants of its own' FROM pg_type WHERE oid = objid AND typacl IS NOT NULL)
        WHEN catalog = 'pg_publication_rel' THEN
            (SELECT 'it has a row filter or a column list' FROM pg_publication_rel member
             WHERE oid = objid AND jsonb_strip_nulls(to_jsonb(member)) ?| '{prqual,prattrs}')
        WHEN catalog = 'pg_trigger' THEN
            (SELECT CASE WHEN tgisinternal AND tgconstraint <> 0 AND tgenabled <> 'O'
                             THEN 'only a superuser can switch it off again'
                         WHEN NOT has_function_privilege(owner, tgfoid, 'EXECUTE') AND NOT tgisinternal
                             THEN 'the table''s owner may not execute its function' END
             FROM pg_trigger WHERE oid = objid)
    END
    FROM doomed d
  UNION ALL
    SELECT 'pg_constraint'::regclass, oid, 0,
           format('its owner lacks the REFERENCES right on %s', confrelid::regclass)
    FROM con, unnest(confkey) attnum
    WHERE contype = 'f' AND conparentid = 0 AND NOT has_column_privilege(owner, confrelid, attnum, 'REFERENCES')
  UNION ALL
    SELECT 'pg_class'::regclass, rel.oid, 0, CASE
        WHEN relkind = 'm' THEN 'its rows can be computed afresh, but not put back'
        WHEN relkind NOT IN ('r', 'p', 'v', 'S', 'i', 'I') THEN 'pghold cannot recreate this kind of object'
        WHEN reloftype <> 0 THEN 'pghold cannot recreate a typed table'
        WHEN height >= (SELECT count(*) FROM rel) THEN 'its definition is circular'
        WHEN reltablespace <> 0 AND NOT has_tablespace_privilege(relowner, reltablespace, 'CREATE')
            THEN 'its owner may not create in its tablespace'
        WHEN relkind IN ('r', 'p') AND EXISTS (
            SELECT FROM pg_attribute JOIN doomed ON catalog = 'pg_type' AND objid = atttypid WHERE attrelid = rel.oid)
            THEN 'a column has the row type of another dropped relation'
    END
    FROM rel JOIN layer ON layer.relid = rel.oid
  UNION ALL
    SELECT 'pg_class'::regclass, rel.oid, 0, CASE
        WHEN rel.relispartition AND NOT pg_has_role(parent.relowner, rel.relowner, 'USAGE')
          OR rel.inherits AND NOT pg_has_role(rel.relowner, parent.relowner, 'USAGE')
            THEN 'it and its parent have different owners'
        WHEN (to_jsonb(link) ->> 'inhdetachpending')::bool THEN 'it is being detached'
        WHEN NOT rel.inherits THEN NULL
        WHEN EXISTS (SELECT FROM pg_constraint WHERE conrelid = parent.oid AND contype IN ('c', 'n') AND NOT convalidated)
            THEN 'it inherits a NOT VALID constraint'
        WHEN EXISTS (
            SELECT FROM pg_attribute own
            JOIN pg_attrdef a ON (a.adrelid, a.adnum) = (own.attrelid, own.attnum)
            JOIN pg_attribute theirs ON (theirs.attrelid, theirs.attname) = (parent.oid, own.attname)
            LEFT JOIN pg_attrdef b ON (b.adrelid, b.adnum) = (theirs.attrelid, theirs.attnum)
            WHERE own.attrelid = rel.oid AND own.attgenerated <> ''
              AND pg_get_expr(a.adbin, a.adrelid) IS DISTINCT FROM pg_get_expr(b.adbin, b.adrelid))
            THEN 'it generates an inherited column in its own way'
        WHEN (SELECT array_agg(attnum ORDER BY attnum) <> array_agg(attnum ORDER BY (
                  SELECT min(inhseqno * 10000 + theirs.attnum)
                  FROM pg_inherits JOIN pg_attribute theirs ON theirs.attrelid = inhparent
                  WHERE inhrelid = rel.oid AND theirs.attname = col.attname), attnum)
              FROM col WHERE attrelid = rel.oid)
            THEN 'INHERITS would put its columns in another order'
    END
    FROM rel JOIN pg_inherits link ON inhrelid = rel.oid JOIN pg_class parent ON parent.oid = inhparent
    WHERE rel.relkind IN ('r', 'p')
) found (classid, objid, objsubid, reason)
WHERE reason IS NOT NULL
ORDER BY 1
