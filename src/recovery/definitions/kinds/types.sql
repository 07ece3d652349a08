SELECT 'type', 0, key, owner, CASE t.typtype
    WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', identity, (
        SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
    WHEN 'c' THEN format('CREATE TYPE %s AS (%s)', identity, (
        SELECT string_agg(concat(format('%I %s', attname, format_type(atttypid, atttypmod)),
                                 CASE WHEN attcollation <> field.typcollation THEN ' COLLATE ' || attcollation::regcollation END),
                          ', ' ORDER BY attnum)
        FROM pg_attribute JOIN pg_type field ON field.oid = atttypid
        WHERE attrelid = t.typrelid AND NOT attisdropped))
    WHEN 'd' THEN concat(
        format('CREATE DOMAIN %s AS %s', identity, format_type(t.typbasetype, t.typtypmod)),
        (SELECT ' COLLATE ' || t.typcollation::regcollation FROM pg_type base
         WHERE base.oid = t.typbasetype AND base.typcollation <> t.typcollation),
        ' DEFAULT ' || pg_get_expr(t.typdefaultbin, 0),
        -- From Postgres 17 on, NOT NULL is a constraint with a name.
        CASE WHEN t.typnotnull AND current_setting('server_version_num')::int < 170000 THEN ' NOT NULL' END)
    ELSE (
        SELECT format('CREATE TYPE %s AS RANGE (%s)', identity, concat_ws(', ',
            'subtype = ' || format_type(rngsubtype, NULL),
            format('subtype_opclass = %s.%I', opcnamespace::regnamespace, opcname),
            'multirange_type_name = ' || rngmultitypid::regtype,
            'collation = ' || nullif(rngcollation, 0)::regcollation,
            'subtype_diff = ' || nullif(rngsubdiff::oid, 0)::regproc))
        FROM pg_range JOIN pg_opclass class ON class.oid = rngsubopc WHERE rngtypid = t.oid)
    END
FROM doomed JOIN pg_type t ON catalog = 'pg_type' AND t.oid = objid
WHERE whole AND t.typtype IN ('c', 'd', 'e', 'r')
UNION ALL
-- Postgres cannot validate a domain that is inside a column's array or row, so
-- that comes before the tables. Old rows may break a NOT VALID constraint.
SELECT CASE WHEN convalidated THEN 'type' ELSE 'check' END, 1, key, owner,
       format('ALTER DOMAIN %s ADD CONSTRAINT %I %s', contypid::regtype, conname, pg_get_constraintdef(oid))
FROM con WHERE contypid <> 0
