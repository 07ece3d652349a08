-- The functions, operators, types and collations that each object is bound to, apart from its
-- own parts. Postgres records no dependency on built-in ones.
SELECT DISTINCT d.key, refclassid, refobjid, named.type || ' ' || named.identity AS identity,
       CASE refclassid WHEN 'pg_operator'::regclass THEN
           (SELECT nspname FROM pg_operator o JOIN pg_namespace n ON n.oid = oprnamespace WHERE o.oid = refobjid)
       END AS operator_schema,
       -- The function behind it, if that is not written in C.
       (SELECT f.oid FROM pg_proc f JOIN pg_language l ON l.oid = prolang
        WHERE lanname NOT IN ('c', 'internal') AND f.oid = CASE refclassid
            WHEN 'pg_proc'::regclass THEN refobjid
            WHEN 'pg_operator'::regclass THEN (SELECT oprcode::oid FROM pg_operator WHERE oid = refobjid) END) AS function
FROM doomed d
CROSS JOIN LATERAL (SELECT * FROM pg_depend WHERE (classid, objid) = (d.classid, d.objid) OFFSET 0) p
CROSS JOIN pg_identify_object(refclassid, refobjid, 0) named
WHERE deptype = 'n'
  AND refclassid = ANY ('{pg_proc,pg_operator,pg_opclass,pg_type,pg_collation,pg_ts_config}'::regclass[])
  AND NOT EXISTS (SELECT FROM part own WHERE (own.key, own.classid, own.objid) = (d.key, refclassid, refobjid))
