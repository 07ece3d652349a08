-- Everything that goes when relations $1 and constraints $2 are dropped with
-- CASCADE. The other files in this folder continue this WITH clause.
WITH RECURSIVE reached (classid, objid, objsubid) AS (
    SELECT 'pg_class'::regclass::oid, unnest($1::oid[]), 0
  UNION
    SELECT 'pg_constraint'::regclass::oid, unnest($2::oid[]), 0
  UNION
    SELECT next.*
    FROM reached r, LATERAL (
        SELECT classid, objid, objsubid FROM pg_depend
        WHERE refclassid = r.classid AND refobjid = r.objid AND r.objsubid IN (0, refobjsubid)
      UNION ALL
        -- An internal part takes its whole along, as a view's rule takes the view.
        SELECT refclassid, refobjid, refobjsubid FROM pg_depend
        WHERE classid = r.classid AND objid = r.objid AND r.objsubid IN (0, objsubid)
          AND deptype = 'i'
    ) next
),
-- Each object, with the relation that it is or belongs to.
doomed AS MATERIALIZED (
    SELECT r.classid::regclass::text AS catalog, r.*,
           c.oid AS relid, c.oid::regclass::text AS relation, c.relowner AS owner
    FROM reached r
    LEFT JOIN pg_class c ON c.oid = CASE r.classid::regclass::text
        WHEN 'pg_class' THEN r.objid
        WHEN 'pg_attrdef' THEN (SELECT adrelid FROM pg_attrdef WHERE oid = r.objid)
        WHEN 'pg_constraint' THEN (SELECT conrelid FROM pg_constraint WHERE oid = r.objid)
        WHEN 'pg_policy' THEN (SELECT polrelid FROM pg_policy WHERE oid = r.objid)
        WHEN 'pg_publication_rel' THEN (SELECT prrelid FROM pg_publication_rel WHERE oid = r.objid)
        WHEN 'pg_rewrite' THEN (SELECT ev_class FROM pg_rewrite WHERE oid = r.objid)
        WHEN 'pg_statistic_ext' THEN (SELECT stxrelid FROM pg_statistic_ext WHERE oid = r.objid)
        WHEN 'pg_trigger' THEN (SELECT tgrelid FROM pg_trigger WHERE oid = r.objid)
        WHEN 'pg_type' THEN (SELECT coalesce(element.typrelid, t.typrelid)
                             FROM pg_type t LEFT JOIN pg_type element ON element.typarray = t.oid
                             WHERE t.oid = r.objid)
    END
    WHERE c.oid IS NULL OR (c.relpersistence <> 't' AND c.relnamespace <> 'pg_toast'::regnamespace)
),
-- The relations that go whole. An index that was never finished holds nothing.
rel AS MATERIALIZED (
    SELECT c.*, d.relation AS name,
           NOT c.relispartition AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid) AS inherits,
           (SELECT string_agg(format('%s%I=%L', prefix, option_name, option_value), ', ')
            FROM (VALUES ('', c.reloptions),
                         ('toast.', (SELECT reloptions FROM pg_class WHERE oid = c.reltoastrelid))
                 ) o (prefix, options), pg_options_to_table(options)) AS options,
           (SELECT quote_ident(spcname) FROM pg_tablespace WHERE oid = c.reltablespace) AS tablespace
    FROM doomed d JOIN pg_class c ON c.oid = d.objid
    WHERE d.catalog = 'pg_class' AND d.objsubid = 0
      AND NOT (c.relkind = 'i' AND EXISTS (SELECT FROM pg_index WHERE indexrelid = c.oid AND NOT indisvalid))
),
col AS (
    SELECT a.* FROM rel JOIN pg_attribute a ON a.attrelid = rel.oid
    WHERE a.attnum > 0 AND NOT a.attisdropped
),
con AS (
    SELECT k.*, d.relation, d.owner FROM doomed d JOIN pg_constraint k ON k.oid = d.objid
    WHERE d.catalog = 'pg_constraint' AND d.relid IS NOT NULL
),
-- A child stands on its parents, and a view on what it reads.
stands_on (upper, lower) AS MATERIALIZED (
    SELECT inhrelid, inhparent FROM pg_inherits JOIN rel ON rel.oid = inhrelid
  UNION
    SELECT rel.oid, coalesce(t.relid, p.refobjid)
    FROM rel
    JOIN pg_rewrite w ON w.ev_class = rel.oid AND w.ev_type = '1'
    JOIN pg_depend p ON p.classid = 'pg_rewrite'::regclass AND p.objid = w.oid
    LEFT JOIN doomed t ON t.catalog = 'pg_type' AND (t.classid, t.objid) = (p.refclassid, p.refobjid)
    WHERE (p.refclassid = 'pg_class'::regclass OR t.relid IS NOT NULL)
      AND coalesce(t.relid, p.refobjid) <> rel.oid
),
climb (relid, height) AS (
    SELECT oid, 0 FROM rel
  UNION
    SELECT upper, height + 1 FROM climb JOIN stands_on ON lower = relid
    WHERE height < (SELECT count(*) FROM rel)
),
layer AS MATERIALIZED (SELECT relid, max(height) AS height FROM climb GROUP BY relid)
