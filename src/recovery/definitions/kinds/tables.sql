-- A partition is made on its own and attached later, which keeps its column order.
SELECT 'table', 0, rel.key, rel.relowner,
       concat(
           format('CREATE %sTABLE %s (%s)', CASE relpersistence WHEN 'u' THEN 'UNLOGGED ' END, rel.name,
                  concat_ws(', ', columns.list, checks.list)),
           ' INHERITS (' || (SELECT string_agg(inhparent::regclass::text, ', ' ORDER BY inhseqno)
                             FROM pg_inherits WHERE inhrelid = rel.oid AND rel.inherits) || ')',
           ' PARTITION BY ' || pg_get_partkeydef(rel.oid),
           ' USING ' || (SELECT quote_ident(amname) FROM pg_am WHERE oid = relam),
           ' WITH (' || rel.options || ')',
           ' TABLESPACE ' || rel.tablespace)
FROM rel,
LATERAL (
    SELECT string_agg(concat(
        format('%I %s', attname, format_type(atttypid, atttypmod)),
        CASE WHEN attcollation <> t.typcollation THEN ' COLLATE ' || attcollation::regcollation END,
        CASE WHEN attgenerated <> '' AND (attinhcount = 0 OR relispartition) THEN
            format(' GENERATED ALWAYS AS (%s) %s', pg_get_expr(adbin, adrelid),
                   CASE attgenerated WHEN 's' THEN 'STORED' ELSE 'VIRTUAL' END) END,
        -- From Postgres 18 on, NOT NULL is a constraint with a name.
        CASE WHEN attnotnull AND current_setting('server_version_num')::int < 180000 THEN ' NOT NULL' END
    ), ', ' ORDER BY attnum)
    FROM pg_attribute a
    JOIN pg_type t ON t.oid = atttypid
    LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = rel.oid AND attnum > 0 AND NOT attisdropped AND (attislocal OR relispartition)
) columns (list),
LATERAL (
    SELECT string_agg(format('CONSTRAINT %I %s', conname, pg_get_constraintdef(k.oid)), ', ' ORDER BY conname)
    FROM pg_constraint k
    WHERE conrelid = rel.oid AND (contype = 'n' OR contype = 'c' AND rel.inherits) AND convalidated AND (conislocal OR relispartition)
) checks (list)
WHERE relkind IN ('r', 'p')
