SELECT 'setting', 0, rel.oid, rel.relowner, format('ALTER TABLE ONLY %s %s', rel.name, action)
FROM rel, unnest(ARRAY[
    CASE WHEN relrowsecurity THEN 'ENABLE ROW LEVEL SECURITY' END,
    CASE WHEN relforcerowsecurity THEN 'FORCE ROW LEVEL SECURITY' END,
    CASE relreplident WHEN 'f' THEN 'REPLICA IDENTITY FULL' WHEN 'n' THEN 'REPLICA IDENTITY NOTHING' END
]) action
WHERE relkind IN ('r', 'p') AND action IS NOT NULL
