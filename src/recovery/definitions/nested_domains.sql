-- Constraints of domains that a column holds inside an array, row or range. Postgres
-- cannot validate one there, so it comes back only along with its domain.
WITH RECURSIVE holder (key, domain, type, nested) AS (
    SELECT key, contypid, contypid, false FROM con WHERE contypid <> 0 AND convalidated
  UNION
    SELECT key, domain, outer_type.oid, nested OR outer_type.typtype <> 'd'
    FROM holder
    JOIN pg_depend p ON (refclassid, refobjid) = ('pg_type'::regclass, type)
    JOIN pg_type outer_type ON outer_type.oid = CASE classid
        WHEN 'pg_type'::regclass THEN objid
        WHEN 'pg_class'::regclass THEN (SELECT reltype FROM pg_class WHERE oid = objid) END
)
SELECT DISTINCT key, 'pg_type/' || domain
FROM holder
JOIN pg_depend p ON (refclassid, refobjid, classid) = ('pg_type'::regclass, type, 'pg_class'::regclass)
JOIN pg_class c ON c.oid = objid
WHERE nested AND relkind IN ('r', 'p', 'm')
