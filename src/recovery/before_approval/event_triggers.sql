-- An event trigger that making temporary objects would fire. What it does may outlast a rollback.
SELECT evtname::text FROM pg_event_trigger
WHERE evtevent IN ('ddl_command_start', 'ddl_command_end')
  AND (evtenabled = 'A' OR evtenabled = CASE current_setting('session_replication_role') WHEN 'replica' THEN 'R' ELSE 'O' END::"char")
  AND (evttags IS NULL OR EXISTS (SELECT FROM unnest(evttags) tag WHERE tag ~ '^(CREATE (?!EXTENSION|SCHEMA)|ALTER (TABLE|DOMAIN))'))
LIMIT 1
