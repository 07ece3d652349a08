-- The rows that this connection has written and not yet reported. Only a
-- difference within one transaction means anything. NULL if nothing is counted.
SELECT CASE WHEN pg_catalog.current_setting('track_counts')::pg_catalog.bool THEN
         pg_catalog.sum(pg_catalog.pg_stat_get_xact_tuples_inserted(t)
           OPERATOR(pg_catalog.+) pg_catalog.pg_stat_get_xact_tuples_updated(t)
           OPERATOR(pg_catalog.+) pg_catalog.pg_stat_get_xact_tuples_deleted(t))
       END::pg_catalog.text
FROM pg_catalog.unnest($1::pg_catalog.oid[]) AS t
