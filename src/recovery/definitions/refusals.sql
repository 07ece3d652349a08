-- The objects that the queries in kinds/ would not recreate exactly, and why.
SELECT key, reason
FROM (
    SELECT key, CASE
        WHEN whole AND catalog NOT IN ('pg_attrdef', 'pg_class', 'pg_constraint', 'pg_default_acl', 'pg_extension',
                                       'pg_namespace', 'pg_policy', 'pg_proc', 'pg_publication_rel', 'pg_rewrite',
                                       'pg_statistic_ext', 'pg_trigger', 'pg_type')
            THEN 'pghold cannot recreate this kind of object'
        WHEN EXISTS (SELECT FROM pg_seclabel WHERE (classoid, objoid) = (d.classid, d.objid))
            THEN 'it has a security label'
        WHEN EXISTS (SELECT FROM pg_depend p WHERE (p.classid, p.objid) = (d.classid, d.objid) AND deptype = 'x')
            THEN 'it is tied to an extension'
        WHEN catalog = 'pg_type' AND whole THEN
            (SELECT 'pghold cannot recreate a type that is written in C'
             FROM pg_type LEFT JOIN pg_range ON rngtypid = oid
             WHERE oid = objid AND (typtype NOT IN ('c', 'd', 'e', 'r') OR rngcanonical <> 0))
        WHEN catalog = 'pg_proc' AND whole THEN
            (SELECT 'its owner may not create such a function'
             FROM pg_proc p JOIN pg_language l ON l.oid = prolang JOIN pg_roles r ON r.oid = proowner
             WHERE p.oid = objid AND prokind <> 'a' AND NOT rolsuper
               AND (proleakproof OR prosupport <> 0 OR NOT lanpltrusted OR NOT has_language_privilege(r.oid, l.oid, 'USAGE')))
        WHEN catalog = 'pg_default_acl' THEN
            (SELECT 'pghold recreates default privileges only within a schema' FROM pg_default_acl
             WHERE oid = objid AND defaclnamespace = 0)
        WHEN catalog = 'pg_extension' THEN
            (SELECT CASE WHEN v.name IS NULL THEN 'the server cannot install this version'
                         WHEN superuser AND NOT trusted AND NOT rolsuper THEN 'its owner may not create it' END
             FROM pg_extension e JOIN pg_roles r ON r.oid = extowner
             LEFT JOIN pg_available_extension_versions v ON (v.name, v.version) = (extname, extversion)
             WHERE e.oid = objid)
        WHEN catalog = 'pg_publication_rel' THEN
            (SELECT 'it has a row filter or a column list' FROM pg_publication_rel listed
             WHERE oid = objid AND jsonb_strip_nulls(to_jsonb(listed)) ?| '{prqual,prattrs}')
        WHEN catalog = 'pg_trigger' THEN
            (SELECT CASE WHEN tgisinternal AND tgconstraint <> 0 AND tgenabled <> 'O'
                             THEN 'only a superuser can switch its triggers off again'
                         WHEN NOT has_function_privilege(owner, tgfoid, 'EXECUTE') AND NOT tgisinternal
                             THEN 'the table''s owner may not execute its function' END
             FROM pg_trigger WHERE oid = objid)
    END
    FROM doomed d
  UNION ALL
    SELECT key, CASE
        WHEN type IN ('table', 'sequence', 'materialized view')
            THEN format('CREATE EXTENSION would not bring back the data in %s', identity)
        WHEN coalesce((SELECT proacl FROM pg_proc WHERE catalog = 'pg_proc' AND oid = objid),
                      (SELECT typacl FROM pg_type WHERE catalog = 'pg_type' AND oid = objid),
                      (SELECT relacl FROM pg_class WHERE catalog = 'pg_class' AND oid = objid),
                      (SELECT nspacl FROM pg_namespace WHERE catalog = 'pg_namespace' AND oid = objid))::text
             IS DISTINCT FROM
             (SELECT initprivs::text FROM pg_init_privs WHERE (classoid, objoid, objsubid) = (classid, objid, 0))
            THEN format('CREATE EXTENSION would not bring back the grants on %s', identity)
    END
    FROM part WHERE member
  UNION ALL
    SELECT key, format('its owner lacks the REFERENCES right on %s', confrelid::regclass)
    FROM con, unnest(confkey) attnum
    WHERE contype = 'f' AND conparentid = 0 AND NOT has_column_privilege(owner, confrelid, attnum, 'REFERENCES')
  UNION ALL
    SELECT key, CASE
        WHEN relkind = 'f' THEN 'pghold cannot recreate this kind of object'
        WHEN reloftype <> 0 THEN 'pghold cannot recreate a typed table'
        WHEN reltablespace <> 0 AND NOT has_tablespace_privilege(relowner, reltablespace, 'CREATE')
            THEN 'its owner may not create in its tablespace'
    END
    FROM rel
  UNION ALL
    SELECT rel.key, CASE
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
              FROM pg_attribute col WHERE attrelid = rel.oid AND attnum > 0 AND NOT attisdropped)
            THEN 'INHERITS would put its columns in another order'
    END
    FROM rel JOIN pg_inherits link ON inhrelid = rel.oid JOIN pg_class parent ON parent.oid = inhparent
    WHERE rel.relkind IN ('r', 'p')
) found (key, reason)
WHERE reason IS NOT NULL
