SELECT 'view', layer.height, rel.oid, rel.relowner,
       format('CREATE VIEW %s%s AS %s', rel.name, ' WITH (' || rel.options || ')', rtrim(pg_get_viewdef(rel.oid), ';'))
FROM rel JOIN layer ON layer.relid = rel.oid
WHERE relkind = 'v'
