-- Those of tables $1 that call a user's function when a row is stored.
SELECT c.oid::regclass::text AS table, pg_get_userbyid(relowner) AS owner, nspname AS schema
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE c.oid = ANY ($1::oid[]) AND EXISTS (
    SELECT FROM pg_depend part JOIN pg_depend call USING (classid, objid)
    JOIN pg_proc f ON (f.tableoid, f.oid) = (call.refclassid, call.refobjid)
    JOIN pg_language l ON l.oid = prolang
    WHERE (part.refclassid, part.refobjid) = (c.tableoid, c.oid) AND part.deptype IN ('a', 'i')
      AND part.classid IN ('pg_class'::regclass, 'pg_constraint'::regclass, 'pg_attrdef'::regclass)
      AND lanname NOT IN ('c', 'internal'))
