-- For each validated foreign key that is in $1, is inherited from one of those by a partition,
-- or is on a table in $2: a query for the rows of one table that violate it. The query
-- qualifies every name. `names` describe the key and the ancestors' keys that it derives from.
WITH RECURSIVE share (oid, names) AS (
    SELECT oid, ARRAY[pg_describe_object(tableoid, oid, 0)] FROM pg_constraint
    WHERE contype = 'f' AND conparentid = 0 AND (oid = ANY ($1::oid[]) OR conrelid IN (
        SELECT unnest($2::oid[]) UNION SELECT pg_partition_ancestors(unnest($2::oid[]))))
  UNION ALL
    SELECT k.oid, names || pg_describe_object(k.tableoid, k.oid, 0)
    FROM share JOIN pg_constraint above USING (oid)
    JOIN pg_constraint k ON k.conparentid = share.oid AND k.conrelid <> above.conrelid
)
SELECT names, conrelid::int8 AS table, pg_get_userbyid(child.relowner) AS owner,
       (SELECT nspname FROM pg_namespace WHERE oid = child.relnamespace) AS schema,
       greatest(child.reltuples, 0)::int8 AS estimated_rows,
       has_table_privilege(conrelid, 'SELECT') AND has_table_privilege(confrelid, 'SELECT')
           AND has_schema_privilege(parent.relnamespace, 'USAGE') AND NOT row_security_active(confrelid) AS readable,
       format('SELECT FROM ONLY %s c WHERE pg_catalog.num_nulls(%s) OPERATOR(pg_catalog.<) %s '
              'AND NOT EXISTS (SELECT FROM %s%s p WHERE %s)',
              conrelid::regclass, pairs.columns, CASE confmatchtype WHEN 'f' THEN cardinality(conkey) ELSE 1 END,
              CASE parent.relkind WHEN 'r' THEN 'ONLY ' END, confrelid::regclass, pairs.equal) AS query
FROM share JOIN pg_constraint k USING (oid)
JOIN pg_class child ON child.oid = conrelid
JOIN pg_class parent ON parent.oid = confrelid,
LATERAL (
    SELECT string_agg(format('c.%I', own.attname), ', '),
           string_agg(format('p.%I%s OPERATOR(%s.%s) c.%I%s%s', theirs.attname, casts[1], oprnamespace::regnamespace, oprname,
                             own.attname, casts[2],
                             (SELECT format(' COLLATE %s.%I', collnamespace::regnamespace, collname) FROM pg_collation
                              WHERE oid = theirs.attcollation AND oid <> own.attcollation)), ' AND ')
    FROM unnest(conkey, confkey, conpfeqop) pair (own_number, their_number, operator)
    JOIN pg_attribute own ON (own.attrelid, own.attnum) = (conrelid, own_number)
    JOIN pg_attribute theirs ON (theirs.attrelid, theirs.attnum) = (confrelid, their_number)
    JOIN pg_operator o ON o.oid = operator,
    LATERAL (SELECT array_agg(CASE WHEN typtype <> 'p' THEN format('::%s.%I', typnamespace::regnamespace, typname) END ORDER BY side)
             FROM unnest(ARRAY[oprleft, oprright]) WITH ORDINALITY operand (oid, side) JOIN pg_type USING (oid)) typed (casts)
) pairs (columns, equal)
WHERE child.relkind = 'r' AND convalidated AND NOT to_jsonb(k) @> '{"conperiod": true}'
  AND (conrelid = ANY ($2::oid[]) OR k.oid = ANY ($1::oid[])
       OR names[1] IN (SELECT pg_describe_object('pg_constraint'::regclass, unnest($1::oid[]), 0)))
