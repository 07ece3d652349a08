-- The properties that ALTER and CREATE OR REPLACE can change. A property's current `head`
-- followed by an earlier `value` is the DDL that restores that value. `removal` removes a new
-- property, and `making` restores a missing one.
, col AS (
    SELECT rel.key, rel.oid AS relid, rel.name AS relation, rel.relkind, rel.relname, rel.relnamespace, rel.relowner,
           rel.relfilenode, a.*, a.xmin::text AS version
    FROM rel JOIN pg_attribute a ON attrelid = rel.oid
    WHERE relkind IN ('r', 'p', 'v', 'm') AND attnum > 0 AND NOT attisdropped
),
-- What can be renamed, and how ALTER names it. `movable` says whether it takes SET SCHEMA.
named AS (
    SELECT d.key, d.objid, d.schema, version, found.*
    FROM doomed d LEFT JOIN (SELECT classid, objid, version FROM stored) s USING (classid, objid), LATERAL (
        SELECT format('ALTER %s %s RENAME', upper(type), identity), relname, format('ALTER %s %s', upper(type), identity),
               type <> 'index' AND NOT EXISTS (
                   SELECT FROM pg_depend p
                   WHERE (p.classid, p.objid, refclassid) = (d.classid, d.objid, d.classid) AND type = 'sequence')
        FROM pg_class WHERE catalog = 'pg_class' AND oid = objid AND whole
        UNION ALL SELECT format('ALTER TYPE %s RENAME', identity), typname, 'ALTER TYPE ' || identity, true
        FROM pg_type WHERE catalog = 'pg_type' AND oid = objid AND (whole OR typtype = 'm')
        UNION ALL SELECT format('ALTER ROUTINE %s RENAME', identity), proname, 'ALTER ROUTINE ' || identity, true
        FROM pg_proc WHERE catalog = 'pg_proc' AND oid = objid
        UNION ALL SELECT format('ALTER SCHEMA %s RENAME', identity), nspname, NULL, false
        FROM pg_namespace WHERE catalog = 'pg_namespace' AND oid = objid
        UNION ALL SELECT format('ALTER TABLE %s RENAME CONSTRAINT %I', relation, conname), conname, NULL, false
        FROM pg_constraint WHERE catalog = 'pg_constraint' AND oid = objid AND conrelid <> 0
                             AND (coninhcount = 0 OR contype NOT IN ('c', 'n'))
        UNION ALL SELECT format('ALTER TRIGGER %s RENAME', identity), tgname, NULL, false
        FROM pg_trigger WHERE catalog = 'pg_trigger' AND oid = objid AND tgparentid = 0 AND NOT tgisinternal
        UNION ALL SELECT format('ALTER POLICY %s RENAME', identity), polname, NULL, false
        FROM pg_policy WHERE catalog = 'pg_policy' AND oid = objid
        UNION ALL SELECT format('ALTER RULE %s RENAME', identity), rulename, NULL, false
        FROM pg_rewrite WHERE catalog = 'pg_rewrite' AND oid = objid AND whole
    ) found (rename, name, alter_it, movable)
),
trait (key, kind, item, version, head, value, more) AS (
    SELECT key, 'name', objid::text, version, rename || ' TO ', quote_ident(name), NULL::jsonb FROM named
  UNION ALL
    SELECT key, 'name', 'schema of ' || objid, version, alter_it || ' SET SCHEMA ', schema, NULL FROM named WHERE movable
  UNION ALL
    SELECT key, 'label', e.oid::text, e.xmin::text, format('ALTER TYPE %s RENAME VALUE %L TO ', identity, enumlabel),
           quote_literal(enumlabel), NULL
    FROM doomed JOIN pg_enum e ON catalog = 'pg_type' AND enumtypid = objid
  UNION ALL
    -- A parent's column is renamed and dropped in its children too.
    SELECT key, 'column', attnum::text, version,
           CASE attinhcount WHEN 0 THEN format('ALTER TABLE %s RENAME COLUMN %I TO ', relation, attname) END,
           quote_ident(attname), jsonb_build_object(
               'removal', CASE attinhcount WHEN 0 THEN format('ALTER TABLE %s DROP COLUMN %I', relation, attname) END,
               'file', relfilenode::int8,
               'readable', has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(relid, 'SELECT')
                           AND NOT row_security_active(relid),
               'column', jsonb_build_object(
                   'schema', (SELECT nspname FROM pg_namespace WHERE oid = relnamespace), 'name', relname,
                   'owner', pg_get_userbyid(relowner), 'column', attname, 'stored', relkind = 'r' AND attgenerated = '',
                   'fill', CASE WHEN atthasmissing THEN array_to_string(attmissingval, '') END))
    FROM col
  UNION ALL
    -- From Postgres 18 on, NOT NULL is a constraint with a name.
    SELECT key, 'not_null', attnum::text, version, format('ALTER TABLE %s ALTER COLUMN %I ', relation, attname),
           CASE WHEN attnotnull THEN 'SET NOT NULL' ELSE 'DROP NOT NULL' END, NULL
    FROM col WHERE current_setting('server_version_num')::int < 180000
  UNION ALL
    SELECT key, 'constraint', oid::text, (SELECT xmin::text FROM pg_constraint k WHERE k.oid = con.oid), NULL, '',
           jsonb_build_object(
               'removal', format('ALTER TABLE %s DROP CONSTRAINT %I', relation, conname),
               'making', format('ALTER TABLE %1$s ADD CONSTRAINT %2$I %3$s; COMMENT ON CONSTRAINT %2$I ON %1$s IS %4$L',
                                relation, conname, pg_get_constraintdef(oid), obj_description(oid, 'pg_constraint')))
    FROM con WHERE contype IN ('c', 'n') AND conrelid <> 0 AND NOT whole AND conislocal AND coninhcount = 0
  UNION ALL
    SELECT key, kind, '', p.xmin::text, '', value, NULL
    FROM doomed JOIN pg_proc p ON catalog = 'pg_proc' AND p.oid = objid AND whole AND prokind <> 'a',
    LATERAL (VALUES ('body', pg_get_functiondef(p.oid)), ('outline', pg_get_function_arguments(p.oid))) t (kind, value)
  UNION ALL
    SELECT key, kind, '', w.xmin::text, '', value, NULL
    FROM rel JOIN pg_rewrite w ON ev_class = rel.oid AND ev_type = '1' AND relkind = 'v',
    LATERAL (VALUES ('body', concat('CREATE OR REPLACE VIEW ', name, ' WITH (' || options || ')',
                                    ' AS ', rtrim(pg_get_viewdef(rel.oid), ';'))),
                    ('outline', relnatts::text)) t (kind, value)
)
SELECT coalesce(more, '{}') || jsonb_build_object(
    'key', key, 'kind', kind, 'item', item, 'version', version, 'head', head, 'value', value) AS trait
FROM trait
