-- How to create a temporary copy of each object with a key in $2. `setup` creates an empty
-- temporary version of the table or domain that it belongs to, and stubs for the functions that
-- Postgres might otherwise run. Each pair in `names` is a name in the object's DDL and its
-- temporary replacement.
SELECT d.key, coalesce(setup, '{}') || coalesce(stubs, '{}') AS setup,
       ARRAY(SELECT json_build_array(format('%I.%I', nspname, name), format('pg_temp.%I', name))
             FROM (VALUES (1, own_schema, own_name), (2, range.typnamespace, range.typname),
                          (3, home.relnamespace, home.relname), (4, domain.typnamespace, domain.typname)
                  ) named (position, namespace, name)
             JOIN pg_namespace n ON n.oid = namespace ORDER BY position) AS names,
       coalesce(functions, '{}') AS functions,
       -- Postgres 15 makes no temporary materialized view.
       CASE WHEN d.type = 'materialized view' THEN
           format('CREATE VIEW %s AS %s', d.identity, rtrim(pg_get_viewdef(d.objid), ';')) END AS instead,
       -- Validating a check runs its functions.
       coalesce(k.contype = 'c' AND k.convalidated, false) AS validates,
       d.type = 'table' AND EXISTS (SELECT FROM rel WHERE rel.oid = d.objid AND inherits) AS inherits,
       -- The owner, if this session can act as it and it needs no privilege that an undo would
       -- grant temporarily.
       CASE WHEN pg_has_role(session_user, d.owner,
                             CASE WHEN current_setting('server_version_num')::int >= 160000 THEN 'SET' ELSE 'MEMBER' END)
             AND has_database_privilege(d.owner, current_database(), 'TEMPORARY')
             AND NOT EXISTS (SELECT FROM schema_right r
                             WHERE r.key = d.key AND NOT has_schema_privilege(d.owner, r.schema, 'USAGE'))
       THEN pg_get_userbyid(d.owner) END AS role
FROM doomed d
LEFT JOIN pg_constraint k ON catalog = 'pg_constraint' AND k.oid = d.objid
LEFT JOIN pg_type domain ON domain.oid = k.contypid
LEFT JOIN pg_type range ON catalog = 'pg_type' AND range.oid = (SELECT rngmultitypid FROM pg_range WHERE rngtypid = d.objid)
LEFT JOIN pg_class home ON home.oid = CASE WHEN d.type = 'index' THEN (SELECT indrelid FROM pg_index WHERE indexrelid = d.objid)
                                           WHEN catalog <> 'pg_class' THEN relid END
LEFT JOIN LATERAL (
    SELECT relnamespace, relname FROM pg_class WHERE catalog = 'pg_class' AND oid = d.objid AND d.type <> 'index'
    UNION ALL SELECT typnamespace, typname FROM pg_type WHERE catalog = 'pg_type' AND oid = d.objid
    UNION ALL SELECT pronamespace, proname FROM pg_proc WHERE catalog = 'pg_proc' AND oid = d.objid
    UNION ALL SELECT stxnamespace, stxname FROM pg_statistic_ext WHERE catalog = 'pg_statistic_ext' AND oid = d.objid
) own (own_schema, own_name) ON true
LEFT JOIN LATERAL (
    SELECT ARRAY[format(CASE home.relkind WHEN 'v' THEN 'CREATE VIEW pg_temp.%I AS SELECT %s' ELSE 'CREATE TABLE pg_temp.%I (%s)' END,
                        home.relname, (
        SELECT string_agg(format(CASE home.relkind WHEN 'v' THEN 'NULL::%2$s%3$s AS %1$I' ELSE '%I %s%s' END,
                                 attname, format_type(atttypid, atttypmod), ' COLLATE ' || nullif(attcollation, 0)::regcollation),
                          ', ' ORDER BY attnum)
        FROM pg_attribute WHERE attrelid = home.oid AND attnum > 0 AND NOT attisdropped))]
    WHERE home.oid IS NOT NULL
  UNION ALL
    SELECT ARRAY[format('CREATE DOMAIN pg_temp.%I AS %s', domain.typname, format_type(domain.typbasetype, domain.typtypmod))]
    WHERE domain.oid IS NOT NULL
) stand_in (setup) ON true
-- Postgres simplifies the expressions of an index, a generated column and a partition key,
-- and so runs any function whose arguments are constant. A stub ends in its original's OID.
LEFT JOIN LATERAL (
    SELECT array_agg(stub) AS stubs, array_agg(DISTINCT pair) AS functions
    FROM (
        SELECT DISTINCT jsonb_build_array(format('%s.%I', f.pronamespace::regnamespace, f.proname),
                                          format('pg_temp.%I', f.proname)) AS pair,
               format('CREATE FUNCTION pg_temp.%I(%s) RETURNS %s LANGUAGE plpgsql %s AS %L',
                      overload.proname, pg_get_function_arguments(overload.oid), pg_get_function_result(overload.oid),
                      CASE overload.provolatile WHEN 'i' THEN 'IMMUTABLE' WHEN 's' THEN 'STABLE' END,
                      'BEGIN RETURN NULL; END -- stub of ' || overload.oid) AS stub
        FROM used JOIN pg_proc f ON f.oid = function
        JOIN pg_proc overload ON (overload.pronamespace, overload.proname) = (f.pronamespace, f.proname) AND overload.prokind = 'f'
        WHERE used.key = d.key AND (d.type IN ('table', 'index') OR k.contype = 'x')
          -- A function that is not immutable is never run. Postgres accepts it if its inlined
          -- body is immutable.
          AND (f.provolatile = 'i' OR EXISTS (
              SELECT FROM pg_proc called JOIN pg_language l ON l.oid = called.prolang
              WHERE called.oid >= 16384 AND called.provolatile = 'i' AND lanname NOT IN ('c', 'internal')
                AND strpos(lower(coalesce(pg_get_function_sqlbody(f.oid), f.prosrc)), lower(called.proname::text)) > 0))
    ) found
) stubbed ON true
WHERE d.whole AND d.key = ANY ($2::text[]) AND k.contype IS DISTINCT FROM 'f'
  AND d.type IN ('table', 'view', 'materialized view', 'index', 'table constraint', 'domain constraint', 'default value',
                 'trigger', 'policy', 'rule', 'statistics object', 'type', 'function', 'procedure', 'aggregate')
