-- The schemas in which the functions of role $1 may look for unqualified names, and those
-- where a name could lead to the code of a role with fewer rights than $1.
WITH RECURSIVE actor AS (SELECT oid, rolname FROM pg_roles WHERE rolname = $1),
weaker AS (SELECT r.oid FROM pg_roles r, actor WHERE NOT pg_has_role(r.oid, actor.oid, 'MEMBER')),
-- `overloads`: Postgres may choose it for a name that is meant for pg_catalog or an extension.
foreign_code (classid, objid, namespace, name, owner, overloads) AS MATERIALIZED (
    SELECT f.tableoid, f.oid, pronamespace, proname, proowner,
           EXISTS (SELECT FROM pg_proc WHERE proname = f.proname AND pronamespace = 'pg_catalog'::regnamespace)
    FROM pg_proc f JOIN pg_language l ON l.oid = prolang
    WHERE f.oid >= 16384 AND proowner IN (TABLE weaker) AND lanname NOT IN ('c', 'internal') AND NOT prosecdef
  UNION ALL
    SELECT tableoid, oid, oprnamespace, oprname, oprowner, true FROM pg_operator
    WHERE oid >= 16384 AND oprowner IN (TABLE weaker)
  UNION ALL
    SELECT tableoid, oid, typnamespace, typname, typowner, false FROM pg_type
    WHERE oid >= 16384 AND typowner IN (TABLE weaker) AND typtype = 'd'
  UNION ALL
    SELECT tableoid, oid, relnamespace, relname, relowner, false FROM pg_class c
    WHERE oid >= 16384 AND relowner IN (TABLE weaker) AND relkind IN ('r', 'p', 'v', 'm', 'f')
      AND (relkind = 'v' OR relkind <> 'm' AND relhasrules OR relrowsecurity OR EXISTS (
          SELECT FROM pg_depend part JOIN pg_depend call USING (classid, objid)
          WHERE (part.refclassid, part.refobjid) = (c.tableoid, c.oid) AND part.deptype IN ('a', 'i')
            AND call.refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass)))
),
-- The words in the functions that storing a row or filling a materialized view may call.
mentioned (word) AS (
    SELECT lower(proname::text) COLLATE "C" FROM pg_proc f
    WHERE oid >= 16384 AND EXISTS (TABLE foreign_code) AND proowner NOT IN (TABLE weaker) AND EXISTS (
        SELECT FROM pg_depend WHERE (refclassid, refobjid) = (f.tableoid, f.oid)
          AND classid NOT IN ('pg_trigger'::regclass, 'pg_event_trigger'::regclass))
  UNION
    SELECT regexp_split_to_table(lower(prosrc), '[^[:alnum:]_]+') COLLATE "C"
    FROM mentioned JOIN pg_proc f ON lower(proname::text) = word
    WHERE f.oid >= 16384 AND proowner NOT IN (TABLE weaker)
),
setting (rank, value) AS (
    (SELECT 1, substr(item, length('search_path=') + 1)
     FROM pg_db_role_setting JOIN actor ON setrole = actor.oid, unnest(setconfig) item
     WHERE starts_with(item, 'search_path=')
       AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
     ORDER BY setdatabase DESC LIMIT 1)
  UNION ALL
    SELECT 2, reset_val FROM pg_settings WHERE name = 'search_path'
)
SELECT ARRAY(SELECT CASE name WHEN '$user' THEN $1 ELSE name END
             FROM setting, regexp_matches(value, '"((?:[^"]|"")*)"|([^,\s]+)', 'g') WITH ORDINALITY found (part, position),
                  coalesce(replace(part[1], '""', '"'), lower(part[2])) name
             ORDER BY rank, position) AS usual,
       ARRAY(SELECT DISTINCT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace ORDER BY 1) AS extensions,
       ARRAY(SELECT DISTINCT ON (nspname) json_build_object(
                 'schema', nspname, 'overloads', overloads,
                 'cause', format('%s belongs to %s', pg_describe_object(classid, objid, 0), owner::regrole))
             FROM foreign_code JOIN pg_namespace n ON n.oid = namespace
             WHERE overloads OR name !~ '^[[:alnum:]_]+$' AND EXISTS (TABLE mentioned) OR lower(name::text) IN (TABLE mentioned)
             ORDER BY nspname, overloads DESC, objid) AS barred
