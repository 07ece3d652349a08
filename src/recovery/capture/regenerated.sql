-- The stored generated columns of tables $1 whose function, or one that its body
-- names, has been written since the column was made.
SELECT format('column %I of table %s is computed afresh by an undo, and may get other values than it has: '
              'function %s has changed since the column was made', attname, adrelid::regclass, min(f.oid::regprocedure::text))
FROM pg_attribute
JOIN pg_attrdef d ON (adrelid, adnum) = (attrelid, attnum)
JOIN pg_depend ON refclassid = 'pg_proc'::regclass
    AND (classid, objid, objsubid) IN ((d.tableoid, d.oid, 0), ('pg_class'::regclass, attrelid, attnum))
JOIN pg_proc called ON called.oid = refobjid
JOIN pg_proc f ON f.oid >= 16384 AND (f.oid = called.oid
    OR strpos(lower(coalesce(pg_get_function_sqlbody(called.oid), called.prosrc)), lower(f.proname::text) || '(') > 0)
JOIN pg_language l ON l.oid = f.prolang
WHERE attrelid = ANY ($1::oid[]) AND attgenerated = 's' AND lanname NOT IN ('c', 'internal') AND age(f.xmin) < age(d.xmin)
GROUP BY adrelid, attname
ORDER BY 1
LIMIT 5
