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
