-- The functions, operators, types and collations that each object is bound to. Two
-- views can have the same text in a dump, and compare their values differently.
SELECT DISTINCT concat_ws(' ', object.type, object.identity, 'uses', used.type, used.identity)
FROM pg_depend, pg_identify_object(classid, objid, objsubid) object, pg_identify_object(refclassid, refobjid, 0) used
WHERE objid >= 16384 AND deptype = 'n' AND object.identity !~ 'pg_temp'
  AND refclassid = ANY ('{pg_proc,pg_operator,pg_opclass,pg_type,pg_collation}'::regclass[])
ORDER BY 1
