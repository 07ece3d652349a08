-- Without OR REPLACE, so that a newer function of the same name is a conflict.
SELECT 'routine', 0, key, owner, regexp_replace(pg_get_functiondef(p.oid), '^CREATE OR REPLACE', 'CREATE')
FROM doomed JOIN pg_proc p ON catalog = 'pg_proc' AND p.oid = objid
WHERE whole AND prokind <> 'a'
UNION ALL
SELECT 'routine', 0, key, owner, format(
    'CREATE AGGREGATE %s.%I (%s) (%s)', schema, proname,
    CASE pronargs WHEN 0 THEN '*' ELSE pg_get_function_arguments(p.oid) END,
    concat_ws(', ',
        (SELECT string_agg(format('%s = %s', option, function), ', ')
         FROM (VALUES ('sfunc', aggtransfn), ('finalfunc', aggfinalfn), ('combinefunc', aggcombinefn),
                      ('serialfunc', aggserialfn), ('deserialfunc', aggdeserialfn), ('msfunc', aggmtransfn),
                      ('minvfunc', aggminvtransfn), ('mfinalfunc', aggmfinalfn)) support (option, function)
         WHERE function::oid <> 0),
        'stype = ' || format_type(aggtranstype, NULL),
        'mstype = ' || format_type(nullif(aggmtranstype, 0), NULL),
        'sspace = ' || nullif(aggtransspace, 0),
        'msspace = ' || nullif(aggmtransspace, 0),
        'initcond = ' || quote_literal(agginitval),
        'minitcond = ' || quote_literal(aggminitval),
        CASE WHEN aggfinalextra THEN 'finalfunc_extra' END,
        CASE WHEN aggmfinalextra THEN 'mfinalfunc_extra' END,
        'finalfunc_modify = ' || CASE aggfinalmodify WHEN 'r' THEN 'read_only' WHEN 's' THEN 'shareable' ELSE 'read_write' END,
        'mfinalfunc_modify = ' || CASE aggmfinalmodify WHEN 'r' THEN 'read_only' WHEN 's' THEN 'shareable' ELSE 'read_write' END,
        (SELECT format('sortop = OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = aggsortop),
        'parallel = ' || CASE proparallel WHEN 's' THEN 'safe' WHEN 'r' THEN 'restricted' ELSE 'unsafe' END,
        CASE aggkind WHEN 'h' THEN 'hypothetical' END))
FROM doomed JOIN pg_proc p ON catalog = 'pg_proc' AND p.oid = objid JOIN pg_aggregate ON aggfnoid = p.oid
