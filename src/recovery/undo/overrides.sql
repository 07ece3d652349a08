-- What an undo changes while it works, and how to change it back: the triggers
-- and rules of tables $1, forced row security on those and on tables $2, and the
-- rights on schemas in $3 that an owner lacks.
WITH named AS (
    SELECT c.oid, c.oid::regclass::text AS name, pg_get_userbyid(relowner) AS owner, relforcerowsecurity,
           bool_or(written) AS written
    FROM (SELECT unnest($1::text[]), true UNION ALL SELECT unnest($2::text[]), false) wanted (name, written)
    JOIN pg_class c ON c.oid = to_regclass(wanted.name)
    GROUP BY 1, 2, 3, 4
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
