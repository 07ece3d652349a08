SELECT 'setting', 0, rel.key, rel.relowner, format('ALTER TABLE ONLY %s %s', rel.name, action),
       jsonb_build_object('reverse', format('ALTER TABLE ONLY %s %s', rel.name, reverse))
FROM rel, LATERAL (VALUES
    (relrowsecurity, 'ENABLE ROW LEVEL SECURITY', 'DISABLE ROW LEVEL SECURITY'),
    (relforcerowsecurity, 'FORCE ROW LEVEL SECURITY', 'NO FORCE ROW LEVEL SECURITY'),
    (relreplident = 'f', 'REPLICA IDENTITY FULL', 'REPLICA IDENTITY DEFAULT'),
    (relreplident = 'n', 'REPLICA IDENTITY NOTHING', 'REPLICA IDENTITY DEFAULT')
) setting (chosen, action, reverse)
WHERE relkind IN ('r', 'p') AND chosen
