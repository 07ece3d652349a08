-- What an undo changes while it works, and how to change it back: the triggers
-- and rules of tables $1 and their own and their domains' NOT VALID checks, forced
-- row security on those and on tables $2, and the rights on schemas in $3 that
-- an owner lacks.
WITH RECURSIVE named AS (
    SELECT c.oid, c.oid::regclass::text AS name, pg_get_userbyid(relowner) AS owner, relforcerowsecurity,
           bool_or(written) AS written
    FROM (SELECT unnest($1::text[]), true UNION ALL SELECT unnest($2::text[]), false) wanted (name, written)
    JOIN pg_class c ON c.oid = to_regclass(wanted.name)
    GROUP BY 1, 2, 3, 4
),
held (type) AS (
    SELECT atttypid FROM named JOIN pg_attribute ON attrelid = named.oid WHERE written AND atttypid >= 16384
  UNION
    SELECT unnest(ARRAY[typbasetype, typelem] || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid))
    FROM held JOIN pg_type t ON t.oid = type
)
SELECT current_user AS role, nspname::text AS object,
       format('GRANT %s ON SCHEMA %I TO %I', privilege, nspname, rolname) AS suspend,
       format('REVOKE %s ON SCHEMA %I FROM %I', privilege, nspname, rolname) AS resume
FROM (SELECT DISTINCT * FROM json_to_recordset($3::json) AS wanted (role text, schema text, privilege text)) needed
JOIN pg_roles r ON rolname = needed.role
JOIN pg_namespace n ON nspname = needed.schema
WHERE NOT has_schema_privilege(r.oid, n.oid, privilege)
UNION ALL
SELECT owner, name, format('ALTER TABLE ONLY %s DISABLE %s', name, item),
       format('ALTER TABLE ONLY %s ENABLE %s%s', name,
              CASE mode WHEN 'A' THEN 'ALWAYS ' WHEN 'R' THEN 'REPLICA ' END, item)
FROM named, LATERAL (
    SELECT format('TRIGGER %I', tgname), tgenabled FROM pg_trigger
    WHERE tgrelid = named.oid AND NOT EXISTS (SELECT FROM pg_constraint WHERE oid = tgconstraint AND contype <> 't')
  UNION ALL
    SELECT format('RULE %I', rulename), ev_enabled FROM pg_rewrite WHERE ev_class = named.oid
) fired (item, mode)
WHERE written AND mode <> 'D'
UNION ALL
SELECT owner, name, format('ALTER TABLE ONLY %s NO FORCE ROW LEVEL SECURITY', name),
       format('ALTER TABLE ONLY %s FORCE ROW LEVEL SECURITY', name)
FROM named WHERE relforcerowsecurity
UNION ALL
SELECT owner, name, format('ALTER TABLE %s DROP CONSTRAINT %I', name, conname),
       format('ALTER TABLE %1$s ADD CONSTRAINT %2$I %3$s; COMMENT ON CONSTRAINT %2$I ON %1$s IS %4$L',
              name, conname, pg_get_constraintdef(k.oid), obj_description(k.oid, 'pg_constraint'))
FROM named JOIN pg_constraint k ON conrelid = named.oid
WHERE written AND contype = 'c' AND NOT convalidated AND coninhcount = 0
  AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = named.oid)
UNION ALL
SELECT pg_get_userbyid(typowner), contypid::regtype::text, format('ALTER DOMAIN %s DROP CONSTRAINT %I', contypid::regtype, conname),
       format('ALTER DOMAIN %1$s ADD CONSTRAINT %2$I %3$s; COMMENT ON CONSTRAINT %2$I ON DOMAIN %1$s IS %4$L',
              contypid::regtype, conname, pg_get_constraintdef(k.oid), obj_description(k.oid, 'pg_constraint'))
FROM held JOIN pg_constraint k ON contypid = type JOIN pg_type t ON t.oid = type
WHERE NOT convalidated AND pg_has_role(typowner, 'USAGE')
