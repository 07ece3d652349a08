-- The objects whose DROP CASCADE drops each object. `needs` says that they must exist before it
-- is created. That is false for an index, constraint or trigger that a partition inherits.
SELECT d.key, target.key, deptype <> 'P'
FROM part d
CROSS JOIN LATERAL (SELECT * FROM pg_depend WHERE (classid, objid) = (d.classid, d.objid) OFFSET 0) p
JOIN part target ON (target.classid, target.objid) = (p.refclassid, p.refobjid)
WHERE d.key <> target.key
UNION
SELECT con.key, 'pg_constraint/' || above.oid, false
FROM con JOIN pg_inherits ON inhrelid = con.conrelid
JOIN pg_constraint above ON (above.conrelid, above.conname) = (inhparent, con.conname)
WHERE con.contype IN ('c', 'n') AND con.whole AND NOT con.conislocal
