-- This needs the privileges of two owners and runs no code, so it runs as the undo's own role.
SELECT 'setting', 0, d.key, NULL::oid, format('ALTER PUBLICATION %I ADD TABLE ONLY %s', pubname, d.relation)
FROM doomed d
JOIN pg_publication_rel member ON member.oid = d.objid
JOIN pg_publication p ON p.oid = prpubid
WHERE d.catalog = 'pg_publication_rel'
