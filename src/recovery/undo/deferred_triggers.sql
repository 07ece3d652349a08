-- For each table that this transaction wrote to and that has a deferrable
-- trigger, a statement that changes nothing and fails if a firing is pending.
SELECT format('ALTER TABLE ONLY %s %s TRIGGER %I', tgrelid::regclass, CASE tgenabled
    WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' WHEN 'A' THEN 'ENABLE ALWAYS' ELSE 'ENABLE' END, tgname)
FROM pg_trigger JOIN pg_constraint k ON k.oid = tgconstraint
WHERE tgdeferrable AND contype = 't'
  AND tgrelid IN (SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'RowExclusiveLock')
