-- A child starts out with its parents' settings, so its own are always spelled out.
SELECT CASE relkind WHEN 'm' THEN 'setting' ELSE 'column' END, 0, rel.key, rel.relowner,
       format('ALTER TABLE ONLY %s ALTER COLUMN %I %s', rel.name, attname, action)
FROM rel
JOIN pg_attribute ON attrelid = rel.oid AND attnum > 0 AND NOT attisdropped
JOIN pg_type t ON t.oid = atttypid,
unnest(ARRAY[
    CASE WHEN attstorage <> t.typstorage OR rel.inherits THEN 'SET STORAGE ' || CASE attstorage
        WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' ELSE 'EXTENDED' END END,
    CASE WHEN attcompression <> '' OR (rel.inherits AND t.typstorage <> 'p') THEN 'SET COMPRESSION ' ||
        CASE attcompression WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' ELSE 'default' END END,
    CASE WHEN attstattarget >= 0 THEN 'SET STATISTICS ' || attstattarget END,
    'SET (' || (SELECT string_agg(format('%I=%L', option_name, option_value), ', ')
                FROM pg_options_to_table(attoptions)) || ')',
    CASE WHEN rel.inherits AND NOT atthasdef AND attidentity = '' THEN 'DROP DEFAULT' END,
    CASE WHEN rel.inherits AND current_setting('server_version_num')::int < 180000 THEN
        CASE WHEN attnotnull THEN 'SET NOT NULL' ELSE 'DROP NOT NULL' END END
]) action
WHERE relkind IN ('r', 'p', 'm') AND action IS NOT NULL
