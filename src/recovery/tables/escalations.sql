-- The functions that would run with privileges that their owner lacks, if relations $1 were
-- filled and constraints $2 created, each by its own owner. `origin` is that relation or
-- constraint.
WITH RECURSIVE used (origin, role, relid) AS (
    SELECT oid, relowner, oid FROM pg_class WHERE oid = ANY ($1::oid[]) AND relkind IN ('r', 'p', 'm')
  UNION
    SELECT k.oid, relowner, unnest(ARRAY[conrelid, confrelid])
    FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid
    WHERE k.oid = ANY ($2::oid[]) AND contype = 'f'
),
-- What Postgres may evaluate when it plans a query on a table or stores a row.
evaluated (origin, role, relid, classid, objid) AS (
    SELECT origin, role, used.relid, part.* FROM used, LATERAL (
        SELECT 'pg_class'::regclass::oid, relid
        UNION ALL SELECT 'pg_class'::regclass, indexrelid FROM pg_index WHERE indrelid = relid
        UNION ALL SELECT 'pg_constraint'::regclass, oid FROM pg_constraint WHERE conrelid = relid AND contype = 'c'
        UNION ALL SELECT 'pg_statistic_ext'::regclass, oid FROM pg_statistic_ext WHERE stxrelid = relid
        UNION ALL SELECT 'pg_attrdef'::regclass, d.oid
                  FROM pg_attrdef d JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
                  WHERE adrelid = relid AND attgenerated <> ''
    ) part
  UNION
    SELECT k.oid, typowner, 0::oid, k.tableoid, k.oid FROM pg_constraint k JOIN pg_type t ON t.oid = contypid
    WHERE k.oid = ANY ($2::oid[])
  UNION
    SELECT origin, role, relid, next.* FROM evaluated e, LATERAL (
        SELECT refclassid, refobjid FROM pg_depend
        WHERE (classid, objid) = (e.classid, e.objid)
          AND refclassid = ANY ('{pg_type,pg_operator,pg_proc}'::regclass[])
        UNION ALL SELECT 'pg_constraint'::regclass, oid FROM pg_constraint
                  WHERE e.classid = 'pg_type'::regclass AND contypid = e.objid
        UNION ALL SELECT 'pg_class'::regclass, typrelid FROM pg_type
                  WHERE e.classid = 'pg_type'::regclass AND oid = e.objid AND typrelid <> 0
        -- Filling a materialized view runs its query, and those of the views in it.
        UNION ALL SELECT 'pg_rewrite'::regclass, oid FROM pg_rewrite
                  WHERE e.classid = 'pg_class'::regclass AND ev_class = e.objid AND ev_type = '1'
        UNION ALL SELECT refclassid, refobjid FROM pg_depend
                  WHERE (classid, objid) = (e.classid, e.objid) AND refclassid = 'pg_class'::regclass
                    AND classid IN ('pg_rewrite'::regclass, 'pg_proc'::regclass)
    ) next
)
SELECT DISTINCT origin::int8, relid::regclass::text AS table,
       format('restoring it would run function %s, which belongs to %s, with the rights of %s',
              p.oid::regprocedure, proowner::regrole, role::regrole) AS reason
FROM evaluated JOIN pg_proc p ON classid = 'pg_proc'::regclass AND p.oid = objid
JOIN pg_language l ON l.oid = prolang
WHERE lanpltrusted AND NOT prosecdef AND NOT pg_has_role(proowner, role, 'MEMBER')
ORDER BY 1, 2, 3
