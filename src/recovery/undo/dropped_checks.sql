-- The constraints that could reject saved rows in tables $1, with the DDL to drop and add them.
-- If $2 is false: the NOT VALID checks and NOT NULLs of the tables and their domains. If it is
-- true: the checks in `fallible` (see mutable_checks.sql) that $3 names, or all of them if $3
-- is empty. Each comes with its copies in parents and children, parents first.
written AS (SELECT to_regclass(unnest($1::text[]))::oid AS oid),
held (type) AS (
    SELECT atttypid FROM written JOIN pg_attribute ON attrelid = written.oid WHERE atttypid >= 16384
  UNION
    SELECT unnest(ARRAY[typbasetype, typelem, (SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid))]
                  || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid))
    FROM held JOIN pg_type t ON t.oid = type
),
-- A NOT NULL is inherited by its column, and a check by its name.
kin AS NOT MATERIALIZED (
    SELECT k.*, CASE contype WHEN 'c' THEN conname
                ELSE (SELECT attname FROM pg_attribute WHERE (attrelid, attnum) = (conrelid, conkey[1])) END AS link
    FROM pg_constraint k WHERE contype IN ('c', 'n')
),
family (oid, conrelid, contype, link, coninhcount) AS (
    SELECT oid, conrelid, contype, link, coninhcount FROM kin
    WHERE (conrelid IN (TABLE written) OR contypid IN (
              SELECT type FROM held JOIN pg_type t ON t.oid = type WHERE pg_has_role(typowner, 'USAGE')))
      AND CASE WHEN $2::bool
          THEN EXISTS (SELECT FROM fallible WHERE fallible.oid = kin.oid)
               AND ($3 = '' OR pg_describe_object('pg_constraint'::regclass, oid, 0) = ANY (nullif($3, '')::text[]))
          ELSE NOT convalidated AND NOT to_jsonb(kin) @> '{"conenforced": false}' END
  UNION
    SELECT k.oid, k.conrelid, k.contype, k.link, k.coninhcount
    FROM family f
    JOIN pg_inherits ON inhrelid = f.conrelid AND f.coninhcount > 0 OR inhparent = f.conrelid
    JOIN kin k ON k.conrelid IN (inhrelid, inhparent) AND (k.contype, k.link) = (f.contype, f.link)
              AND (k.conrelid = inhparent OR k.coninhcount > 0)
),
above (oid, relid, depth) AS (
    SELECT oid, conrelid, 0 FROM family
  UNION
    SELECT oid, inhparent, depth + 1 FROM above JOIN pg_inherits ON inhrelid = relid
)
SELECT (SELECT type || ' ' || identity FROM pg_identify_object(k.tableoid, k.oid, 0)) AS identity,
       CASE WHEN conislocal THEN format('ALTER %s DROP CONSTRAINT %I', target, conname) END AS drop,
       'COMMENT ON CONSTRAINT ' || quote_ident(conname) || ' ON ' || coalesce(c.oid::regclass::text, target)
           || ' IS ' || quote_literal(obj_description(k.oid, 'pg_constraint')) AS comment,
       -- An attached partition's NOT NULL may have a name of its own.
       conislocal OR c.relispartition AND NOT EXISTS (
           SELECT FROM pg_inherits JOIN pg_constraint theirs ON theirs.conrelid = inhparent
           WHERE inhrelid = c.oid AND theirs.conname = k.conname) AS own,
       json_build_object(
           'phase', 'check', 'relation', pg_describe_object(k.tableoid, k.oid, 0),
           'role', pg_get_userbyid(coalesce(c.relowner, t.typowner)),
           'table', (SELECT json_build_object('schema', nspname, 'name', c.relname) FROM pg_namespace WHERE oid = c.relnamespace),
           'sql', format('ALTER %s ADD CONSTRAINT %I %s', target, conname, pg_get_constraintdef(k.oid)),
           'validate', CASE WHEN convalidated THEN format('ALTER %s VALIDATE CONSTRAINT %I', target, conname) END,
           'operator_schemas', ARRAY(
               SELECT DISTINCT nspname FROM pg_depend JOIN pg_operator o ON (refclassid, refobjid) = (o.tableoid, o.oid)
               JOIN pg_namespace n ON n.oid = oprnamespace WHERE (classid, objid) = (k.tableoid, k.oid))) AS definition
FROM (SELECT oid, max(depth) AS depth FROM above GROUP BY oid) member
JOIN pg_constraint k USING (oid)
LEFT JOIN pg_class c ON c.oid = k.conrelid
LEFT JOIN pg_type t ON t.oid = contypid,
coalesce('TABLE ' || c.oid::regclass, 'DOMAIN ' || t.oid::regtype) target
ORDER BY depth, k.oid
