-- What the temporary objects of the latest savepoint use, in the terms of `used.sql`.
-- A stub counts as its original.
WITH RECURSIVE temporary (classid, objid) AS (
    SELECT classid, objid FROM pg_depend WHERE (refclassid, refobjid) = ('pg_namespace'::regclass, pg_my_temp_schema())
  UNION
    SELECT d.classid, d.objid FROM temporary t,
    LATERAL (SELECT * FROM pg_depend WHERE (refclassid, refobjid) = (t.classid, t.objid) OFFSET 0) d
),
latest AS (
    SELECT d.* FROM temporary t,
    LATERAL (SELECT *, age(xmin) FROM pg_depend WHERE (classid, objid) = (t.classid, t.objid) OFFSET 0) d
    ORDER BY age FETCH FIRST ROW WITH TIES
)
SELECT DISTINCT type || ' ' || identity
FROM latest, pg_identify_object(refclassid, coalesce((
    SELECT substring(prosrc, '-- stub of (\d+)$')::oid FROM pg_proc
    WHERE (tableoid, oid, pronamespace) = (refclassid, refobjid, pg_my_temp_schema())), refobjid), 0)
WHERE deptype = 'n'
  AND refclassid = ANY ('{pg_proc,pg_operator,pg_opclass,pg_type,pg_collation,pg_ts_config}'::regclass[])
  AND (refclassid, refobjid) NOT IN (SELECT classid, objid FROM latest)
