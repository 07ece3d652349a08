-- What dropping column $2 of table $1 would also drop, besides its own default and the
-- constraints that count as part of the table.
SELECT DISTINCT pg_describe_object(classid, objid, 0)
FROM pg_attribute JOIN pg_depend ON (refclassid, refobjid, refobjsubid) = ('pg_class'::regclass, attrelid, attnum)
WHERE attrelid = to_regclass($1) AND attname = $2 AND classid <> 'pg_attrdef'::regclass
  AND (classid, objid) <> (refclassid, refobjid)
  AND NOT EXISTS (
      SELECT FROM pg_constraint k JOIN pg_class t ON t.oid = conrelid
      WHERE classid = 'pg_constraint'::regclass AND k.oid = objid AND (contype = 'n' OR contype = 'c'
          AND NOT relispartition AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = t.oid)))
