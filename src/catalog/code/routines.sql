-- Users' functions and procedures. $1: an array of their OIDs, or empty text for all.
SELECT json_build_object(
  'oid', p.oid::int8,
  'schema', n.nspname,
  'name', p.proname,
  'extension', CASE WHEN l.lanname = 'c' THEN (
    SELECT e.extname FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid
    WHERE (d.classid, d.objid, d.deptype) = (p.tableoid, p.oid, 'e') LIMIT 1) END,
  'language', l.lanname,
  'trusted', l.lanpltrusted,
  -- The support functions of types and indexes are seldom labelled.
  'volatile', p.provolatile = 'v'
    AND NOT (p.proargtypes::oid[] || p.prorettype) && ARRAY['internal'::regtype::oid, 'cstring'::regtype::oid],
  -- Nor are these, which any read of a column can run. Only a superuser can put them there.
  'supports_type', CASE WHEN l.lanname = 'c' AND p.provolatile = 'v' THEN p.oid IN (
    SELECT unnest(ARRAY[typsend, typmodin]::oid[]) FROM pg_type WHERE oid >= 16384
    UNION ALL SELECT amproc FROM pg_amproc WHERE oid >= 16384
    UNION ALL SELECT oprcode FROM pg_amop a JOIN pg_operator o ON o.oid = a.amopopr WHERE a.oid >= 16384
    UNION ALL SELECT castfunc FROM pg_cast c
    JOIN pg_depend d ON (d.classid, d.objid, d.deptype) = (c.tableoid, c.oid, 'e')
    WHERE c.oid >= 16384) ELSE false END,
  'settings', coalesce(p.proconfig, '{}'),
  'source', CASE WHEN p.prosqlbody IS NULL OR $1 = '' THEN p.prosrc ELSE pg_get_function_sqlbody(p.oid) END,
  'parsed_body_writes', p.prosqlbody::text ~ ' :commandType [^1]| :hasForUpdate true')
FROM pg_proc p
JOIN pg_namespace n ON n.oid = p.pronamespace
JOIN pg_language l ON l.oid = p.prolang
WHERE p.oid >= 16384 AND ($1 = '' OR p.oid = ANY (nullif($1, '')::oid[]))
