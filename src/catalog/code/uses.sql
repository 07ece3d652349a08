-- What using each object can set off: [[aspect, oid], [aspect, oid]] a row.
-- $1: the built-in functions that are not harmless, as an array.
WITH notable AS MATERIALIZED (
  SELECT oid, prosrc FROM pg_proc WHERE oid < 16384 AND proname = ANY ($1::name[])
), part (catalog, id, aspect, owner, tree) AS (
  -- Each thing that holds expressions or types, and the aspect of the object that it serves.
  SELECT r.tableoid, r.oid,
         CASE WHEN r.ev_type <> '1' THEN 'writes' WHEN c.relkind = 'm' THEN 'defaults' ELSE 'relation' END,
         c.oid, concat(r.ev_action, r.ev_qual)
  FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class
  WHERE r.oid >= 16384
  UNION ALL
  SELECT tableoid, oid, 'relation', polrelid, concat(polqual, polwithcheck) FROM pg_policy
  UNION ALL
  SELECT tableoid, oid, CASE conrelid WHEN 0 THEN 'type' ELSE 'relation' END,
         greatest(conrelid, contypid), conbin::text
  FROM pg_constraint
  WHERE oid >= 16384 AND contype IN ('c', 'x')
  UNION ALL
  SELECT d.tableoid, d.oid, CASE a.attgenerated WHEN '' THEN 'defaults' ELSE 'relation' END,
         d.adrelid, d.adbin::text
  FROM pg_attrdef d JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.adrelid, d.adnum)
  UNION ALL
  -- Column types, partition keys and indexes. Planning alone folds an index's expressions.
  SELECT c.tableoid, c.oid, 'relation', coalesce(i.indrelid, c.oid), NULL
  FROM pg_class c LEFT JOIN pg_index i ON i.indexrelid = c.oid
  WHERE c.oid >= 16384 AND c.relkind NOT IN ('t', 'S')
  UNION ALL
  SELECT tableoid, oid, 'relation', stxrelid, NULL FROM pg_statistic_ext
  UNION ALL
  SELECT tableoid, oid, 'function', oid, concat(proargdefaults, prosqlbody)
  FROM pg_proc
  WHERE oid >= 16384
  UNION ALL
  SELECT tableoid, oid, 'operator', oid, NULL FROM pg_operator WHERE oid >= 16384
  UNION ALL
  SELECT tableoid, oid, 'type', oid, typdefaultbin::text
  FROM pg_type
  WHERE oid >= 16384 AND typrelid = 0 AND typelem = 0
), depended (aspect, owner, used_aspect, used) AS (
  SELECT part.aspect, part.owner,
         CASE d.refclassid
           WHEN 'pg_proc'::regclass THEN 'function' WHEN 'pg_type'::regclass THEN 'type'
           WHEN 'pg_operator'::regclass THEN 'operator' WHEN 'pg_opclass'::regclass THEN 'family'
           ELSE 'relation' END,
         coalesce(class.opcfamily, d.refobjid)
  FROM part
  JOIN pg_depend d ON (d.classid, d.objid) = (part.catalog, part.id)
  LEFT JOIN pg_opclass class ON (class.tableoid, class.oid) = (d.refclassid, d.refobjid)
  WHERE d.refobjid >= 16384 AND d.refobjid <> part.owner
    AND (d.refclassid IN ('pg_proc'::regclass, 'pg_type'::regclass, 'pg_operator'::regclass,
                          'pg_opclass'::regclass)
         OR d.refclassid = 'pg_class'::regclass AND d.classid <> d.refclassid)
), called (aspect, owner, function) AS (
  -- pg_depend leaves out what is built in. Postgres escapes the spaces in a tree's
  -- names and prints constants as numbers, so nothing can pose as this field.
  SELECT part.aspect, part.owner, notable.oid
  FROM part, unnest(string_to_array(part.tree, ' :funcid ')) piece
  JOIN notable ON notable.oid::text = split_part(piece, ' ', 1)
  UNION ALL
  SELECT 'operator', oid, oprcode FROM pg_operator WHERE oid >= 16384
  UNION ALL
  SELECT 'function', aggfnoid,
         unnest(ARRAY[aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn])
  FROM pg_aggregate
  WHERE aggfnoid::oid >= 16384
  UNION ALL
  -- A built-in under another name.
  SELECT 'function', p.oid, notable.oid
  FROM pg_proc p
  JOIN pg_language l ON l.oid = p.prolang AND l.lanname = 'internal'
  JOIN notable USING (prosrc)
  WHERE p.oid >= 16384
  UNION ALL
  SELECT CASE WHEN greatest(castsource, casttarget) < 16384 THEN 'everything' ELSE 'type' END,
         CASE WHEN greatest(castsource, casttarget) < 16384 THEN 0 ELSE side END, castfunc
  FROM pg_cast, unnest(ARRAY[castsource, casttarget]) side
  WHERE oid >= 16384
  UNION ALL
  SELECT 'family', amprocfamily, amproc FROM pg_amproc WHERE oid >= 16384
), uses (aspect, owner, used_aspect, used) AS (
  TABLE depended
  UNION
  SELECT aspect, owner, CASE WHEN function < 16384 THEN 'builtin' ELSE 'function' END, function
  FROM called
  WHERE function >= 16384 OR function IN (SELECT oid FROM notable)
  UNION
  -- The planner may use either in an operator's place.
  SELECT 'operator', oid, 'operator', other
  FROM pg_operator, unnest(ARRAY[oprcom, oprnegate]) other
  WHERE oid >= 16384 AND other >= 16384
  UNION
  SELECT 'family', amopfamily, 'operator', amopopr FROM pg_amop WHERE amopopr >= 16384
  UNION
  -- Sorting and grouping name no operator.
  SELECT CASE WHEN opcintype < 16384 THEN 'everything' ELSE 'type' END,
         CASE WHEN opcintype < 16384 THEN 0 ELSE opcintype END, 'family', opcfamily
  FROM pg_opclass class JOIN pg_am am ON am.oid = class.opcmethod
  WHERE class.oid >= 16384 AND opcdefault AND amname IN ('btree', 'hash')
  UNION
  SELECT aspect, inhparent, aspect, inhrelid
  FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid, unnest(ARRAY['relation', 'writes']) aspect
  WHERE c.relkind NOT IN ('i', 'I')
)
SELECT json_build_array(json_build_array(aspect, owner::int8), json_build_array(used_aspect, used::int8))
FROM (
  TABLE uses
  UNION
  SELECT 'writes', owner, 'defaults', owner FROM uses WHERE aspect = 'defaults'
  UNION
  -- A write to a view, or one that a rule rewrites, goes on to other relations.
  SELECT 'writes', owner, 'writes', used
  FROM depended
  WHERE aspect IN ('relation', 'writes') AND used_aspect = 'relation'
) edge
