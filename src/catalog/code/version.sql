-- A checksum of the catalog rows that objects.sql, uses.sql and routines.sql read. Any change
-- to a row gives it a new ctid. Plain temporary tables come and go too often to count.
WITH rows (place, writer) AS (
  SELECT ctid, xmin FROM pg_class
  WHERE oid >= 16384 AND relkind <> 't' AND (relpersistence <> 't' OR relkind = 'v')
  UNION ALL SELECT ctid, xmin FROM pg_namespace WHERE oid >= 16384 AND nspname !~ '^pg_'
  UNION ALL SELECT ctid, xmin FROM pg_proc WHERE oid >= 16384
  UNION ALL SELECT ctid, xmin FROM pg_rewrite WHERE oid >= 16384
  UNION ALL SELECT ctid, xmin FROM pg_type WHERE oid >= 16384 AND typrelid = 0 AND typelem = 0
  UNION ALL SELECT ctid, xmin FROM pg_constraint WHERE oid >= 16384 AND contype IN ('c', 'x')
  UNION ALL SELECT ctid, xmin FROM pg_operator WHERE oid >= 16384
  UNION ALL SELECT ctid, xmin FROM pg_cast WHERE oid >= 16384
  UNION ALL SELECT ctid, xmin FROM pg_opclass WHERE oid >= 16384
  UNION ALL SELECT ctid, xmin FROM pg_amproc WHERE oid >= 16384
  UNION ALL SELECT ctid, xmin FROM pg_amop WHERE oid >= 16384
  UNION ALL SELECT ctid, xmin FROM pg_attrdef
  UNION ALL SELECT ctid, xmin FROM pg_policy
  UNION ALL SELECT ctid, xmin FROM pg_inherits
  UNION ALL SELECT ctid, xmin FROM pg_statistic_ext
  -- Which functions belong to which extension.
  UNION ALL SELECT ctid, xmin FROM pg_depend
  WHERE refclassid = 'pg_extension'::regclass AND classid = 'pg_proc'::regclass
  -- Columns of a user's type, without reading all of pg_attribute.
  UNION ALL SELECT ctid, xmin FROM pg_depend
  WHERE refclassid = 'pg_type'::regclass AND refobjid >= 16384 AND objsubid > 0
)
SELECT count(*) || ' ' || coalesce(sum(hashtextextended(place::text || writer::text, 0)), 0)
  -- A copy of the server can come to answer at its address, with rows at the same ctids.
  || ' ' || extract(epoch FROM pg_postmaster_start_time())
FROM rows
