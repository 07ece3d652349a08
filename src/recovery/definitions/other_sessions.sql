-- What this transaction did: the objects that it has locked in order to change them, and which
-- of the XIDs $1 are its own. A visible row whose writer is still in progress is its own.
SELECT ARRAY(SELECT coalesce('pg_class/' || relation, classid::regclass || '/' || objid) FROM pg_locks
             WHERE pid = pg_backend_pid() AND locktype IN ('relation', 'object')
               AND mode NOT IN ('AccessShareLock', 'RowShareLock')) AS locked,
       ARRAY(SELECT version
             FROM unnest($1::text[]) version, CAST(pg_current_xact_id_if_assigned()::text AS int8) top,
                  CAST((version::int8 - top) & 4294967295 AS int8) later
             WHERE CASE WHEN later < 2147483648 THEN pg_xact_status((top + later)::text::xid8) = 'in progress' END) AS versions
