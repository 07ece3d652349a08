-- More facts for `summary.sql`: what each object's expressions need and are bound to.
SELECT key, 'uses', jsonb_agg(DISTINCT identity) FROM used GROUP BY key
UNION ALL
SELECT key, 'operator_schemas', jsonb_agg(DISTINCT operator_schema) FROM used WHERE operator_schema IS NOT NULL GROUP BY key
UNION ALL
SELECT key, 'functions', jsonb_agg(DISTINCT function::regprocedure::text) FROM used WHERE function IS NOT NULL GROUP BY key
UNION ALL
SELECT key, 'validate', to_jsonb(format('ALTER %s VALIDATE CONSTRAINT %I',
                                        coalesce('TABLE ' || relation, 'DOMAIN ' || contypid::regtype), conname))
FROM con WHERE whole AND EXISTS (SELECT FROM fallible WHERE fallible.oid = con.oid)
UNION ALL
-- Parsing a literal of an array, row or range runs the checks of the domains in it.
SELECT key, 'literal_types', jsonb_agg(DISTINCT format_type(type, NULL))
FROM used JOIN (
    WITH RECURSIVE holder (type, nested) AS (
        SELECT contypid, false FROM pg_constraint k
        WHERE contypid >= 16384 AND EXISTS (
            SELECT FROM pg_depend WHERE (classid, objid) = (k.tableoid, k.oid)
              AND refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass))
      UNION
        SELECT outer_type.oid, nested OR outer_type.typtype <> 'd'
        FROM holder
        JOIN pg_depend ON (refclassid, refobjid) = ('pg_type'::regclass, type)
        JOIN pg_type outer_type ON outer_type.oid = CASE classid
            WHEN 'pg_type'::regclass THEN objid
            WHEN 'pg_class'::regclass THEN (SELECT reltype FROM pg_class WHERE oid = objid) END
    )
    SELECT type FROM holder WHERE nested
) checked ON (refclassid, refobjid) = ('pg_type'::regclass, type)
GROUP BY key
