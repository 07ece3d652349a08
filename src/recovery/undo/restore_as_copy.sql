-- What could prevent creating table $2 in schema $1, as a copy of table $3 with column types $4.
SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1) AS has_schema,
       EXISTS (SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
               WHERE nspname = $1 AND relname = $2) AS taken,
       (SELECT relrowsecurity FROM pg_class WHERE oid = to_regclass($3)) AS row_security,
       ARRAY(SELECT name FROM unnest($4::text[]) name WHERE to_regtype(name) IS NULL) AS missing_types
