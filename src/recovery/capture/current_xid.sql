-- The ID of the innermost open transaction or subtransaction that has written.
-- Each holds a lock on its 32-bit ID, which is later than the top level's.
SELECT (top + max((transactionid::text::int8 - top) & 4294967295))::text
FROM pg_locks, CAST(pg_current_xact_id_if_assigned()::text AS int8) top
WHERE pid = pg_backend_pid() AND locktype = 'transactionid' AND mode = 'ExclusiveLock'
GROUP BY top
