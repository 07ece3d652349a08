-- The validated checks that stored rows may nevertheless violate, because their result can
-- change: they depend on the time or a setting, or call a function that is not written in C.
SELECT k.oid FROM pg_constraint k
WHERE contype = 'c' AND convalidated
  AND (conbin::text ~ '\{(SQLVALUEFUNCTION|COERCETODOMAIN) ' OR EXISTS (
      SELECT FROM regexp_matches(conbin::text, ':(?:op)?funcid (\d+)', 'g') called
      JOIN pg_proc f ON f.oid = called[1]::oid JOIN pg_language l ON l.oid = prolang
      WHERE provolatile <> 'i' OR f.oid >= 16384 AND lanname NOT IN ('c', 'internal')))
