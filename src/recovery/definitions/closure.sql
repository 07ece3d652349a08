-- Some objects, and everything that dropping them with CASCADE would drop: all objects if $1 is
-- true, else those with keys $2 or identities $3. The other files in this folder and in kinds/
-- continue this WITH clause.
WITH RECURSIVE stored (classid, objid, version) AS MATERIALIZED (
    SELECT tableoid, oid, xmin::text FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
  UNION ALL
    SELECT tableoid, oid, xmin::text FROM (
        SELECT tableoid, oid, xmin FROM pg_am
        UNION ALL SELECT tableoid, oid, xmin FROM pg_amop
        UNION ALL SELECT tableoid, oid, xmin FROM pg_amproc
        UNION ALL SELECT tableoid, oid, xmin FROM pg_attrdef
        UNION ALL SELECT tableoid, oid, xmin FROM pg_cast
        UNION ALL SELECT tableoid, oid, xmin FROM pg_class
        UNION ALL SELECT tableoid, oid, xmin FROM pg_collation
        UNION ALL SELECT tableoid, oid, xmin FROM pg_constraint
        UNION ALL SELECT tableoid, oid, xmin FROM pg_conversion
        UNION ALL SELECT tableoid, oid, xmin FROM pg_default_acl
        UNION ALL SELECT tableoid, oid, xmin FROM pg_event_trigger
        UNION ALL SELECT tableoid, oid, xmin FROM pg_extension
        UNION ALL SELECT tableoid, oid, xmin FROM pg_foreign_data_wrapper
        UNION ALL SELECT tableoid, oid, xmin FROM pg_foreign_server
        UNION ALL SELECT tableoid, oid, xmin FROM pg_language
        UNION ALL SELECT tableoid, oid, xmin FROM pg_opclass
        UNION ALL SELECT tableoid, oid, xmin FROM pg_operator
        UNION ALL SELECT tableoid, oid, xmin FROM pg_opfamily
        UNION ALL SELECT tableoid, oid, xmin FROM pg_policy
        UNION ALL SELECT tableoid, oid, xmin FROM pg_proc
        UNION ALL SELECT tableoid, oid, xmin FROM pg_publication
        UNION ALL SELECT tableoid, oid, xmin FROM pg_publication_rel
        UNION ALL SELECT tableoid, oid, xmin FROM pg_rewrite
        UNION ALL SELECT tableoid, oid, xmin FROM pg_statistic_ext
        UNION ALL SELECT tableoid, oid, xmin FROM pg_transform
        UNION ALL SELECT tableoid, oid, xmin FROM pg_trigger
        UNION ALL SELECT tableoid, oid, xmin FROM pg_ts_config
        UNION ALL SELECT tableoid, oid, xmin FROM pg_ts_dict
        UNION ALL SELECT tableoid, oid, xmin FROM pg_ts_parser
        UNION ALL SELECT tableoid, oid, xmin FROM pg_ts_template
        UNION ALL SELECT tableoid, oid, xmin FROM pg_type
    ) made WHERE oid >= 16384
),
reached (classid, objid) AS (
    SELECT classid, objid FROM stored
    WHERE CASE WHEN $1::bool OR classid::regclass || '/' || objid = ANY ($2::text[]) THEN true
               WHEN $3::text <> '{}' THEN (SELECT type || ' ' || identity = ANY ($3::text[])
                                           FROM pg_identify_object(classid, objid, 0)) END
  UNION
    SELECT next.*
    FROM reached r, LATERAL (
        SELECT classid, objid FROM pg_depend WHERE refclassid = r.classid AND refobjid = r.objid
      UNION ALL
        -- Dropping a part drops the whole object, as dropping a view's rule drops the view.
        SELECT refclassid, refobjid FROM pg_depend
        WHERE classid = r.classid AND objid = r.objid AND deptype IN ('i', 'e')
    ) next
),
-- An object that is created implicitly with another has no definition of its own.
climb (classid, objid, topclass, topid, height) AS (
    SELECT classid, objid, classid, objid, 0 FROM reached
  UNION
    SELECT c.classid, c.objid, p.refclassid, p.refobjid, height + 1
    FROM climb c, LATERAL (
        SELECT refclassid, refobjid, deptype FROM pg_depend
        WHERE classid = c.topclass AND objid = c.topid AND (refclassid, refobjid) <> (classid, objid) OFFSET 0
    ) p
    WHERE height < 8 AND CASE deptype
        WHEN 'e' THEN true
        -- An identity can be added and dropped on its own.
        WHEN 'i' THEN topclass <> 'pg_class'::regclass OR NOT EXISTS (SELECT FROM pg_sequence WHERE seqrelid = topid)
        WHEN 'a' THEN topclass IN ('pg_amop'::regclass, 'pg_amproc'::regclass)
            OR EXISTS (SELECT FROM pg_depend m WHERE (m.classid, m.objid, m.deptype) = (p.refclassid, p.refobjid, 'e')
                       AND m.classid <> 'pg_namespace'::regclass)
            OR topclass = 'pg_attrdef'::regclass AND EXISTS (
                SELECT FROM pg_attrdef f JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
                WHERE f.oid = topid AND attgenerated <> '')
            -- The constraints that CREATE TABLE spells out.
            OR topclass = 'pg_constraint'::regclass AND EXISTS (
                SELECT FROM pg_constraint k JOIN pg_class t ON t.oid = conrelid
                WHERE k.oid = topid AND convalidated AND (contype = 'n' OR contype = 'c' AND conislocal
                    AND NOT relispartition AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = t.oid)))
    END
),
-- Each object or part that is not temporary, with the `key` of the whole object and the
-- relation that it is or belongs to.
part AS MATERIALIZED (
    SELECT r.classid::regclass::text AS catalog, r.classid, r.objid, topclass::regclass || '/' || topid AS key,
           height = 0 AS whole, height > 0 AND topclass = 'pg_extension'::regclass AS member,
           c.oid AS relid, c.oid::regclass::text AS relation, named.type, named.schema, named.identity,
           coalesce(c.relowner, CASE r.classid::regclass::text
               WHEN 'pg_constraint' THEN (SELECT typowner FROM pg_constraint k JOIN pg_type t ON t.oid = contypid
                                          WHERE k.oid = r.objid)
               WHEN 'pg_default_acl' THEN (SELECT defaclrole FROM pg_default_acl WHERE oid = r.objid)
               WHEN 'pg_extension' THEN (SELECT extowner FROM pg_extension WHERE oid = r.objid)
               WHEN 'pg_namespace' THEN (SELECT nspowner FROM pg_namespace WHERE oid = r.objid)
               WHEN 'pg_proc' THEN (SELECT proowner FROM pg_proc WHERE oid = r.objid)
               WHEN 'pg_type' THEN (SELECT typowner FROM pg_type WHERE oid = r.objid)
               ELSE (SELECT refobjid FROM pg_shdepend s JOIN pg_database b ON b.oid = dbid
                     WHERE datname = current_database() AND (s.classid, s.objid, deptype) = (r.classid, r.objid, 'o'))
           END) AS owner
    FROM (SELECT DISTINCT ON (classid, objid) * FROM climb ORDER BY classid, objid, height DESC) r
    CROSS JOIN pg_identify_object(r.classid, r.objid, 0) named
    LEFT JOIN LATERAL (SELECT * FROM pg_class WHERE oid = CASE r.classid::regclass::text
        WHEN 'pg_class' THEN r.objid
        WHEN 'pg_attrdef' THEN (SELECT adrelid FROM pg_attrdef WHERE oid = r.objid)
        WHEN 'pg_constraint' THEN (SELECT conrelid FROM pg_constraint WHERE oid = r.objid)
        WHEN 'pg_policy' THEN (SELECT polrelid FROM pg_policy WHERE oid = r.objid)
        WHEN 'pg_publication_rel' THEN (SELECT prrelid FROM pg_publication_rel WHERE oid = r.objid)
        WHEN 'pg_rewrite' THEN (SELECT ev_class FROM pg_rewrite WHERE oid = r.objid)
        WHEN 'pg_statistic_ext' THEN (SELECT stxrelid FROM pg_statistic_ext WHERE oid = r.objid)
        WHEN 'pg_trigger' THEN (SELECT tgrelid FROM pg_trigger WHERE oid = r.objid)
    END OFFSET 0) c ON true
    WHERE named.identity IS NOT NULL AND coalesce(named.schema, '') !~ '^pg_(temp|toast)'
      AND c.relpersistence IS DISTINCT FROM 't'
      -- An index that was never finished holds nothing.
      AND NOT (c.relkind IS NOT DISTINCT FROM 'i' AND EXISTS (SELECT FROM pg_index WHERE indexrelid = c.oid AND NOT indisvalid))
),
doomed AS MATERIALIZED (SELECT * FROM part WHERE NOT member),
rel AS MATERIALIZED (
    SELECT c.*, d.key, d.relation AS name,
           NOT c.relispartition AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid) AS inherits,
           (SELECT string_agg(format('%s%I=%L', prefix, option_name, option_value), ', ')
            FROM (VALUES ('', c.reloptions),
                         ('toast.', (SELECT reloptions FROM pg_class WHERE oid = c.reltoastrelid))
                 ) o (prefix, options), pg_options_to_table(options)) AS options,
           (SELECT quote_ident(spcname) FROM pg_tablespace WHERE oid = c.reltablespace) AS tablespace
    FROM doomed d JOIN pg_class c ON c.oid = d.objid
    WHERE d.catalog = 'pg_class'
),
con AS MATERIALIZED (
    SELECT k.*, d.key, d.whole, d.relation, d.owner FROM doomed d JOIN pg_constraint k ON k.oid = d.objid
    WHERE d.catalog = 'pg_constraint'
),
-- What can carry grants. `letter` is its kind for acldefault().
securable AS MATERIALIZED (
    SELECT d.key, d.relid, d.owner, d.identity AS name, found.*
    FROM doomed d, LATERAL (
        SELECT CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, CASE relkind WHEN 'S' THEN 's' ELSE 'r' END, relacl
        FROM pg_class WHERE catalog = 'pg_class' AND oid = objid AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
        UNION ALL SELECT 'TYPE', 'T', typacl FROM pg_type WHERE catalog = 'pg_type' AND oid = objid
        UNION ALL SELECT 'ROUTINE', 'f', proacl FROM pg_proc WHERE catalog = 'pg_proc' AND oid = objid
        UNION ALL SELECT 'SCHEMA', 'n', nspacl FROM pg_namespace WHERE catalog = 'pg_namespace' AND oid = objid
    ) found (kind, letter, acl)
    WHERE whole OR acl IS NOT NULL
)
