-- Values that reveal a change to an object which its DDL would not show.
SELECT key, version FROM part JOIN stored USING (classid, objid)
WHERE member OR catalog = 'pg_publication_rel' OR type = 'foreign table' OR catalog NOT IN (
    'pg_attrdef', 'pg_class', 'pg_constraint', 'pg_namespace', 'pg_policy', 'pg_proc', 'pg_rewrite',
    'pg_statistic_ext', 'pg_trigger', 'pg_type')
UNION ALL
SELECT key, a.xmin::text FROM part JOIN pg_attribute a ON attrelid = objid
WHERE catalog = 'pg_class' AND (member OR type = 'foreign table')
UNION ALL
SELECT key, t.xmin::text FROM doomed JOIN pg_type t ON catalog = 'pg_type' AND t.oid = objid
WHERE whole AND typtype IN ('b', 'p')
UNION ALL
SELECT key, tgenabled::text FROM doomed JOIN pg_trigger t ON catalog = 'pg_trigger' AND t.oid = objid
WHERE tgisinternal AND tgconstraint <> 0 AND tgenabled <> 'O'
UNION ALL
SELECT key, refobjid::text FROM doomed JOIN pg_depend USING (classid, objid) WHERE deptype = 'x'
UNION ALL
SELECT key, reloftype::text FROM rel WHERE reloftype <> 0
UNION ALL
SELECT key, concat_ws(' ', relfilenode, pg_stat_get_xact_tuples_inserted(oid), pg_stat_get_xact_tuples_deleted(oid))
FROM rel WHERE relkind = 'm'
