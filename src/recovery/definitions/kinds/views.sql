SELECT 'view', 0, rel.key, rel.relowner, concat(
    'CREATE ', CASE relkind WHEN 'm' THEN 'MATERIALIZED ' END, 'VIEW ', rel.name,
    ' USING ' || (SELECT quote_ident(amname) FROM pg_am WHERE oid = relam),
    ' WITH (' || rel.options || ')', ' TABLESPACE ' || rel.tablespace,
    ' AS ', rtrim(pg_get_viewdef(rel.oid), ';'), CASE relkind WHEN 'm' THEN ' WITH NO DATA' END)
FROM rel WHERE relkind IN ('v', 'm')
UNION ALL
-- Its query must see the rows that its owner sees, and its functions must find their tables.
SELECT 'refresh', 0, rel.key, rel.relowner,
       format('SET LOCAL row_security = on; SET LOCAL search_path = pg_catalog, %s, public, pg_temp; '
              'REFRESH MATERIALIZED VIEW %s; SET LOCAL row_security = off; SET LOCAL search_path = pg_catalog, pg_temp',
              relnamespace::regnamespace, rel.name)
FROM rel WHERE relkind = 'm' AND relispopulated
