-- Describes relations, a JSON object each, in the order asked.
-- $1: a JSON array of {"oid"} or {"schema", "name", "creating"}.
-- $2: 'true' to measure their size.
SELECT pg_catalog.json_build_object(
  'exists', found.oid IS NOT NULL,
  'relation', CASE WHEN c.oid IS NOT NULL THEN pg_catalog.json_build_object(
    'oid', c.oid::pg_catalog.int8,
    'schema', n.nspname,
    'name', c.relname,
    'kind', c.relkind,
    'temporary', c.relnamespace OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema(),
    'row_security', c.relrowsecurity,
    'size', CASE WHEN $2::pg_catalog.bool THEN pg_catalog.json_build_object(
      'bytes', pg_catalog.pg_relation_size(c.oid),
      'block_size', pg_catalog.current_setting('block_size')::pg_catalog.int8,
      'analyzed_pages', c.relpages,
      'analyzed_rows', c.reltuples::pg_catalog.int8,
      'live_rows', pg_catalog.pg_stat_get_live_tuples(c.oid),
      'readable', c.relispopulated
        AND pg_catalog.has_schema_privilege(n.oid, 'USAGE')
        AND pg_catalog.has_any_column_privilege(c.oid, 'SELECT')) END,
    'columns', ARRAY(
      SELECT pg_catalog.json_build_object(
        'number', a.attnum,
        'name', a.attname,
        'generated', a.attgenerated OPERATOR(pg_catalog.<>) '')
      FROM pg_catalog.pg_attribute a
      WHERE a.attrelid OPERATOR(pg_catalog.=) c.oid
        AND a.attnum OPERATOR(pg_catalog.>) 0::pg_catalog.int2
        AND NOT a.attisdropped),
    'partition_key', (
      SELECT p.partattrs::pg_catalog.int2[]
      FROM pg_catalog.pg_partitioned_table p
      WHERE p.partrelid OPERATOR(pg_catalog.=) c.oid),
    'children', ARRAY(
      SELECT i.inhrelid::pg_catalog.int8
      FROM pg_catalog.pg_inherits i
      WHERE i.inhparent OPERATOR(pg_catalog.=) c.oid
      ORDER BY 1),
    'parents', ARRAY(
      WITH RECURSIVE above (oid) AS (
        SELECT c.oid
        UNION
        SELECT i.inhparent
        FROM above
        JOIN pg_catalog.pg_inherits i ON i.inhrelid OPERATOR(pg_catalog.=) above.oid
      )
      SELECT pg_catalog.json_build_object(
        'oid', p.oid::pg_catalog.int8, 'schema', home.nspname, 'name', p.relname, 'kind', p.relkind)
      FROM pg_catalog.pg_class p
      JOIN pg_catalog.pg_namespace home ON home.oid OPERATOR(pg_catalog.=) p.relnamespace
      WHERE p.oid OPERATOR(pg_catalog.=) ANY (ARRAY(SELECT oid FROM above))
        AND p.oid OPERATOR(pg_catalog.<>) c.oid
      ORDER BY p.oid),
    'referenced_by', ARRAY(
      SELECT pg_catalog.json_build_object(
        'oid', k.oid::pg_catalog.int8,
        'table', k.conrelid::pg_catalog.int8,
        'columns', ARRAY(
          SELECT a.attname
          FROM pg_catalog.pg_attribute a
          WHERE a.attrelid OPERATOR(pg_catalog.=) k.conrelid
            AND a.attnum OPERATOR(pg_catalog.=) ANY (k.conkey)
          ORDER BY a.attnum),
        'key', k.confkey,
        'on_delete', CASE WHEN acts THEN k.confdeltype ELSE 'a' END,
        'on_update', CASE WHEN acts THEN k.confupdtype ELSE 'a' END,
        'inherited', parent.oid IS NOT NULL)
      FROM pg_catalog.pg_constraint k
      LEFT JOIN pg_catalog.pg_constraint parent ON parent.oid OPERATOR(pg_catalog.=) k.conparentid
      -- Triggers carry out the actions, and a NOT ENFORCED key has none. TRUNCATE follows it all the same.
      -- Before version 15 a partitioned table has its triggers on its partitions alone.
      CROSS JOIN LATERAL (
        SELECT EXISTS (
          SELECT FROM pg_catalog.pg_trigger t WHERE t.tgconstraint OPERATOR(pg_catalog.=) k.oid
        ) OR pg_catalog.current_setting('server_version_num')::pg_catalog.int4
          OPERATOR(pg_catalog.<) 150000 AS acts
      ) triggers
      -- pg_constraint has no index on confrelid; pg_depend stands in for one.
      WHERE k.oid OPERATOR(pg_catalog.=) ANY (ARRAY(
          SELECT d.objid
          FROM pg_catalog.pg_depend d
          WHERE d.refclassid OPERATOR(pg_catalog.=) c.tableoid
            AND d.refobjid OPERATOR(pg_catalog.=) c.oid))
        AND k.confrelid OPERATOR(pg_catalog.=) c.oid
        -- The copies on a referencing table's partitions are reached through that table.
        AND (parent.confrelid OPERATOR(pg_catalog.=) c.oid) IS NOT TRUE
      ORDER BY k.oid),
    'triggers', ARRAY(
      SELECT pg_catalog.json_build_object(
        'function', t.tgfoid::pg_catalog.int8,
        'flags', t.tgtype,
        'deferrable', t.tgdeferrable,
        'columns', t.tgattr::pg_catalog.int2[])
      FROM pg_catalog.pg_trigger t
      WHERE t.tgrelid OPERATOR(pg_catalog.=) c.oid
        -- Built-in trigger functions enforce constraints or touch only their own row.
        AND t.tgfoid OPERATOR(pg_catalog.>=) 16384::pg_catalog.oid
        AND t.tgenabled OPERATOR(pg_catalog.=) ANY (firing.modes)
      ORDER BY t.tgname),
    'rules', ARRAY(
      SELECT pg_catalog.json_build_object(
        'oid', r.oid::pg_catalog.int8, 'name', r.rulename, 'event', r.ev_type,
        'replaces', r.is_instead AND r.ev_qual::pg_catalog.text OPERATOR(pg_catalog.=) '<>')
      FROM pg_catalog.pg_rewrite r
      WHERE r.ev_class OPERATOR(pg_catalog.=) c.oid
        AND r.ev_enabled OPERATOR(pg_catalog.=) ANY (firing.modes)
      ORDER BY r.rulename),
    'view_tree', (
      SELECT r.ev_action::pg_catalog.text
      FROM pg_catalog.pg_rewrite r
      WHERE r.ev_class OPERATOR(pg_catalog.=) c.oid
        AND r.ev_type OPERATOR(pg_catalog.=) '1'
        AND c.relkind OPERATOR(pg_catalog.=) 'v')
  ) END
)::pg_catalog.text
FROM ROWS FROM (
  pg_catalog.json_to_recordset($1::pg_catalog.json) AS (
    oid pg_catalog.oid, schema pg_catalog.name, name pg_catalog.name, creating pg_catalog.bool)
) WITH ORDINALITY AS asked
CROSS JOIN LATERAL (
  SELECT CASE
    WHEN asked.oid IS NOT NULL THEN asked.oid
    WHEN asked.schema IS NULL AND NOT asked.creating
      THEN pg_catalog.to_regclass(pg_catalog.quote_ident(asked.name))::pg_catalog.oid
    WHEN asked.schema OPERATOR(pg_catalog.=) 'pg_temp'
      THEN pg_catalog.to_regclass(pg_catalog.format('pg_temp.%I', asked.name))::pg_catalog.oid
    -- to_regclass would abort the transaction on a schema that the role may not use.
    ELSE (
      SELECT named.oid
      FROM pg_catalog.pg_class named
      JOIN pg_catalog.pg_namespace home ON home.oid OPERATOR(pg_catalog.=) named.relnamespace
      WHERE named.relname OPERATOR(pg_catalog.=) asked.name
        AND home.nspname OPERATOR(pg_catalog.=) COALESCE(asked.schema, pg_catalog.current_schema()))
  END AS oid
  OFFSET 0
) found
CROSS JOIN (
  SELECT CASE
    WHEN pg_catalog.current_setting('session_replication_role') OPERATOR(pg_catalog.=) 'replica'
    THEN '{A,R}' ELSE '{A,O}'
  END::pg_catalog."char"[] AS modes
) firing
LEFT JOIN pg_catalog.pg_class c ON c.oid OPERATOR(pg_catalog.=) found.oid
LEFT JOIN pg_catalog.pg_namespace n ON n.oid OPERATOR(pg_catalog.=) c.relnamespace
ORDER BY asked.ordinality
-- Without a limit the planner expects a hundred relations, enough to set off JIT compilation.
LIMIT pg_catalog.json_array_length($1::pg_catalog.json)
