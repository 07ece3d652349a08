//! An entry point for each kind of body: a DO block, a SQL or PL/pgSQL routine, and a rule.

use super::plpgsql::read_plpgsql;
use super::statements::Body;
use crate::risk::assessment::RiskLevel;
use crate::risk::findings::Findings;
use crate::risk::operation::Operation;
use crate::sql::Tokens;

/// Assesses a DO block. `rest` is what follows DO.
pub fn block(mut rest: Tokens, findings: &mut Findings) {
    findings.assessment.depends_on_literal = true;
    findings.note(Operation::Do, RiskLevel::High, "it runs a block of code");
    let (mut language, mut code) = ("plpgsql", "");
    while !rest.is_empty() {
        let part = if rest.eat("language") { &mut language } else { &mut code };
        *part = rest.value(0);
        rest = rest.skip(1);
    }
    match language {
        "plpgsql" => plpgsql(code, findings),
        _ => findings.unknown(Operation::Do, format!("pghold cannot read {language}")),
    }
}

pub fn sql(text: &str, findings: &mut Findings) {
    Body::read(findings, |body| body.sql(text));
}

/// Assesses PL/pgSQL, or a `BEGIN ATOMIC` or `RETURN` body.
pub fn plpgsql(text: &str, findings: &mut Findings) {
    Body::read(findings, |body| read_plpgsql(text, body));
}

/// `definition` is a CREATE RULE.
pub fn rule(definition: &str, findings: &mut Findings) {
    Body::read(findings, |body| {
        for statement in body.split(definition) {
            let tokens = statement.tokens();
            body.select(tokens.before("do").following("where").unwrap_or_default());
            let mut actions = tokens.following("do").unwrap_or_default();
            actions.eat("instead");
            if actions.after(0) == actions.len() {
                actions = actions.group(0).unwrap_or_default();
            }
            body.sql(&actions.render());
        }
    });
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_block_is_judged_by_every_statement_in_it() {
        crate::risk::tests::examples(
            "
            HIGH DO: DO $$ BEGIN END $$
            HIGH DO: DO LANGUAGE plperl 'DELETE FROM t'
            HIGH DO: DO $$ BEGIN CREATE TEMP TABLE u (a int); DELETE FROM u; DROP TABLE u; END $$
            CRITICAL DELETE: DO $$ BEGIN CREATE TEMP TABLE u (a int); DELETE FROM public.u; END $$
            CRITICAL DELETE: DO 'BEGIN DELETE FROM t; END' LANGUAGE plpgsql
            CRITICAL DELETE: DO $$ <<a>> DECLARE n int := 1; BEGIN IF n > 0 THEN NULL; ELSIF n < 0 THEN DELETE FROM t; END IF; END $$
            CRITICAL DELETE: DO $$ BEGIN CASE 1 WHEN 2, 3 THEN NULL; ELSE LOOP DELETE FROM t; EXIT; END LOOP; END CASE; END $$
            CRITICAL DELETE: DO $$ BEGIN FOR n IN REVERSE 9..1 LOOP WHILE true LOOP DELETE FROM t; END LOOP; END LOOP; END $$
            CRITICAL DELETE: DO $$ BEGIN NULL; EXCEPTION WHEN SQLSTATE '22012' OR others THEN DELETE FROM t; END $$
            CRITICAL DELETE: DO $$ DECLARE r record; BEGIN FOR r IN DELETE FROM t RETURNING * LOOP END LOOP; END $$
            CRITICAL DELETE: DO $$ BEGIN WITH d AS (DELETE FROM t RETURNING a) SELECT a INTO STRICT x.y, z FROM d; END $$
            CRITICAL DELETE: DO $$ DECLARE c NO SCROLL CURSOR (n int) IS DELETE FROM t RETURNING 1; BEGIN END $$
            CRITICAL DELETE: DO $$ BEGIN OPEN c FOR EXECUTE 'DELETE FROM t RETURNING 1'; END $$
            CRITICAL TRUNCATE: DO $$ BEGIN EXECUTE 'DO ''BEGIN TRUNCATE t; END''' USING 1; END $$
            CRITICAL DROP SCHEMA: DO $$ #variable_conflict use_column BEGIN DROP SCHEMA s; END $$
            CRITICAL SERVER FILE ACCESS: DO $$ BEGIN RAISE NOTICE '%', 1 USING HINT = pg_read_file('f'); END $$
            CRITICAL SERVER FILE ACCESS: DO $$ BEGIN FOREACH n IN ARRAY a LOOP n[1].b = lo_export(1, 'f'); END LOOP; END $$
            ",
        );
    }
}
