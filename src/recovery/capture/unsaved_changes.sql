-- The things that a snapshot does not hold, each with a value that differs once this
-- transaction has changed it.
SELECT what, sum(pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid)
                 + pg_stat_get_xact_tuples_deleted(oid))::text AS mark
FROM (VALUES ('roles', '{pg_authid,pg_auth_members}'::name[]),
             ('the settings of a role or database', '{pg_db_role_setting,pg_parameter_acl}'),
             ('databases and tablespaces', '{pg_database,pg_tablespace,pg_shdescription}'),
             ('large objects', '{pg_largeobject,pg_largeobject_metadata}'),
             ('security labels', '{pg_seclabel,pg_shseclabel}'),
             ('subscriptions', '{pg_subscription,pg_replication_origin}'),
             ('foreign tables and user mappings', '{pg_foreign_table,pg_user_mapping}'),
             ('text search mappings', '{pg_ts_config_map}')) kind (what, catalogs)
JOIN pg_class ON relname = ANY (catalogs) AND relnamespace = 'pg_catalog'::regnamespace
GROUP BY what
UNION ALL
SELECT 'built-in objects', md5(string_agg(mark, ',' ORDER BY mark))
FROM (SELECT xmin::text FROM pg_proc WHERE oid < 16384
      UNION ALL SELECT xmin::text FROM pg_type WHERE oid < 16384
      UNION ALL SELECT xmin::text FROM pg_language WHERE oid < 16384
      UNION ALL SELECT xmin::text FROM pg_extension WHERE oid < 16384
      UNION ALL SELECT xmin::text FROM pg_namespace WHERE nspname IN ('pg_catalog', 'information_schema')
      UNION ALL SELECT concat(relname, relacl) FROM pg_class WHERE oid < 16384) builtin (mark)
UNION ALL
-- A lock shows that it was written but not when, so this value differs every time.
SELECT DISTINCT 'foreign table ' || oid::regclass, statement_timestamp()::text
FROM pg_locks JOIN pg_class ON oid = relation
WHERE pid = pg_backend_pid() AND relkind = 'f' AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock')
