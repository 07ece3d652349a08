-- Users' functions and procedures. $1: an array of their OIDs, or empty text for all.
SELECT json_build_object(
  'oid', p.oid::int8,
  'name', p.proname,
  'language', l.lanname,
  'trusted', l.lanpltrusted,
  -- The support functions of types and indexes are seldom labelled.
  'volatile', p.provolatile = 'v'
    AND NOT (p.proargtypes::oid[] || p.prorettype) && ARRAY['internal'::regtype::oid, 'cstring'::regtype::oid],
  'settings', coalesce(p.proconfig, '{}'),
  'source', CASE WHEN p.prosqlbody IS NULL OR $1 = '' THEN p.prosrc ELSE pg_get_function_sqlbody(p.oid) END,
  'parsed_body_writes', p.prosqlbody::text ~ ' :commandType [^1]| :hasForUpdate true')
FROM pg_proc p
JOIN pg_language l ON l.oid = p.prolang
WHERE p.oid >= 16384 AND ($1 = '' OR p.oid = ANY (nullif($1, '')::oid[]))
