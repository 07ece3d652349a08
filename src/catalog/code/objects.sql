-- Everything that a name in a statement can stand for, a JSON object each.
-- $1: the built-in functions that are not harmless, as an array.
SELECT json_build_object(
  'key', json_build_array('relation', c.oid::int8), 'schema', n.nspname, 'name', c.relname,
  'types', array_remove(ARRAY[t.oid, t.typarray]::int8[], NULL),
  'composite', c.relkind = 'c', 'foreign', c.relkind = 'f')
FROM pg_class c
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_type t ON t.oid = c.reltype
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'c', 'S')
UNION ALL
SELECT json_build_object(
  'key', json_build_array('type', t.oid::int8), 'schema', n.nspname, 'name', t.typname,
  'types', ARRAY[t.oid, t.typarray]::int8[], 'domain', t.typtype = 'd',
  'array_name', (SELECT a.typname FROM pg_type a WHERE a.oid = t.typarray))
FROM pg_type t
JOIN pg_namespace n ON n.oid = t.typnamespace
WHERE t.typrelid = 0 AND (t.typelem = 0 OR t.typarray <> 0)
UNION ALL
SELECT json_build_object(
  'key', json_build_array(CASE WHEN p.oid < 16384 THEN 'builtin' ELSE 'function' END, p.oid::int8),
  'schema', n.nspname, 'name', p.proname,
  'unary', p.pronargs > 0 AND p.pronargs - p.pronargdefaults <= 1,
  -- A cast can turn a row into any type, but then the row's own type leads here.
  'of_row', p.pronargs - p.pronargdefaults <= 1
    AND EXISTS (SELECT FROM pg_type t WHERE t.oid IN (p.proargtypes[0], p.provariadic)
                AND t.typtype IN ('c', 'p', 'd')))
FROM pg_proc p
JOIN pg_namespace n ON n.oid = p.pronamespace
WHERE p.oid >= 16384 OR p.proname = ANY ($1::name[])
UNION ALL
SELECT json_build_object(
  'key', json_build_array('operator', o.oid::int8), 'schema', n.nspname, 'name', o.oprname)
FROM pg_operator o
JOIN pg_namespace n ON n.oid = o.oprnamespace
WHERE o.oid >= 16384
