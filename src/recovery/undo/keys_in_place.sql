-- Whether rows can be inserted into tables $1 and deleted from tables $2 with their foreign
-- keys in place; which of the tables refer to which; and how to make deferred keys immediate.
WITH enforced AS NOT MATERIALIZED (
    SELECT * FROM pg_constraint k WHERE contype = 'f' AND NOT to_jsonb(k) @> '{"conenforced": false}'
),
outgoing AS (SELECT * FROM enforced WHERE conrelid = ANY ($1::oid[]))
SELECT current_setting('session_replication_role') <> 'replica'
       AND NOT EXISTS (SELECT FROM enforced WHERE confrelid = ANY ($2::oid[]))
       AND NOT EXISTS (SELECT FROM outgoing k JOIN pg_trigger ON tgconstraint = k.oid WHERE tgenabled NOT IN ('O', 'A'))
       -- SET CONSTRAINTS goes by name, and must not fire a user's trigger.
       AND NOT EXISTS (SELECT FROM outgoing k JOIN pg_constraint namesake USING (connamespace, conname)
                       WHERE k.condeferred AND namesake.contype = 't') AS possible,
       ARRAY(SELECT json_build_array(conrelid::int8, referenced::int8)
             FROM outgoing, unnest($1::oid[]) referenced
             WHERE referenced <> conrelid
               AND (confrelid = referenced OR confrelid IN (SELECT relid FROM pg_partition_ancestors(referenced)))) AS links,
       ARRAY(SELECT format('SET CONSTRAINTS %s.%I IMMEDIATE', connamespace::regnamespace, conname)
             FROM outgoing WHERE condeferred) AS immediate
