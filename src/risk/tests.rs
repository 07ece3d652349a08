//! Tests that span the families of rules: targets, flags, catalog facts, large input and the
//! corpus.

use proptest::prelude::*;

use super::RiskLevel::{Critical, High, ImpactCritical, Low, Safe};
use super::*;
use crate::sql::Script;
use crate::sql::{ObjectName, Syntax};

fn script(sql: &str) -> Script {
    Script::parse(sql.as_bytes(), Syntax::default()).unwrap()
}

fn assessed(sql: &str) -> Assessment {
    let script = script(sql);
    assert_eq!(script.statements.len(), 1, "{sql}");
    let mut assessment = assess(&script.statements[0]);
    assessment.distrust_calls();
    assert!(!assessment.reasons.is_empty(), "{sql}");
    assert!(assessment.operations.iter().all(|o| Operation::ALL.contains(&o.0)), "{sql}");
    assessment
}

/// Checks a table whose lines are `LEVEL OPERATION: statement`.
pub fn examples(table: &str) {
    let mut wrong = Vec::new();
    for line in table.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (expected, sql) = line.split_once(": ").unwrap();
        let Assessment { level, operation, reasons, .. } = assessed(sql);
        if format!("{level} {operation}") != expected {
            wrong.push(format!("{line}\n    is {level} {operation}: {reasons:?}"));
        }
    }
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

#[test]
fn targets_say_what_changes_and_how() {
    let spell = |t: &Target| {
        let flags = [(t.only, " only"), (t.cascade, " cascade"), (t.every_row, " all")];
        let flags: String = flags.iter().filter(|flag| flag.0).map(|flag| flag.1).collect();
        let rows = t.rows.map(|rows| format!(" x{rows}")).unwrap_or_default();
        format!("{:?} {}({}){flags}{rows}", t.effect, t.name, t.columns.join(","))
    };
    for (sql, expected) in [
        ("DELETE FROM ONLY t", "Delete t() only all"),
        (r#"DELETE FROM ONLY (db.S."T") x WHERE x.a"#, "Delete s.T() only"),
        (
            "UPDATE set SET a = b IS DISTINCT FROM c, (d, e[1]) = (1, 2), f.g = 3 FROM u, v",
            "Update set(a,d,e,f) all",
        ),
        ("INSERT INTO t (a, b) VALUES (1, 2), (3, now())", "Insert t(a,b) x2"),
        ("INSERT INTO t VALUES (generate_series(1, 9))", "Insert t()"),
        ("INSERT INTO t VALUES (1) UNION TABLE u", "Insert t()"),
        ("INSERT INTO t (SELECT a, b FROM u)", "Insert t()"),
        (
            "INSERT INTO t DEFAULT VALUES ON CONFLICT (a) DO UPDATE SET b = 1 WHERE t.c",
            "Insert t() x1; Update t(b) x1",
        ),
        (
            "MERGE INTO t x USING s ON x.a = s.a
             WHEN MATCHED AND CASE WHEN p THEN q END THEN UPDATE SET c = 1
             WHEN MATCHED AND r THEN UPDATE SET b = 2 WHEN MATCHED THEN DELETE
             WHEN NOT MATCHED THEN INSERT (a) VALUES (1)",
            "Update t(b,c); Delete t(); Insert t(a)",
        ),
        (
            "WITH RECURSIVE c AS (SELECT) CYCLE a SET b USING update UPDATE t SET a = 1",
            "Update t(a) all",
        ),
        ("COPY s.t (a) FROM STDIN", "Insert s.t(a)"),
        ("TRUNCATE ONLY a, b * RESTART IDENTITY", "Truncate a() only all; Truncate b() all"),
        ("DROP TABLE IF EXISTS a, s.b CASCADE", "Drop a() cascade; Drop s.b() cascade"),
        (
            "ALTER TABLE t DROP a, DROP COLUMN IF EXISTS b, DROP c CASCADE, ALTER d TYPE int",
            "DropColumn t(a,b); DropColumn t(c) cascade; RetypeColumn t(d)",
        ),
        ("ALTER TABLE t DETACH PARTITION p", "Alter t(); Alter p() only"),
        ("CREATE TEMP TABLE t (a int)", "Create pg_temp.t()"),
        ("CREATE TRIGGER g AFTER UPDATE OF a ON t EXECUTE FUNCTION f()", "Alter t()"),
        ("DROP POLICY p ON t", "Alter t()"),
        ("GRANT UPDATE (a) ON t, s.u TO r", "Alter t(); Alter s.u()"),
        ("COMMENT ON COLUMN s.t.a IS NULL", "Alter s.t(a)"),
        ("EXPLAIN DELETE FROM t", ""),
    ] {
        let targets: Vec<String> = assessed(sql).targets.iter().map(spell).collect();
        assert_eq!(targets.join("; "), expected, "{sql}");
    }
}

fn names(names: &[ObjectName]) -> String {
    names.iter().map(ObjectName::to_string).collect::<Vec<_>>().join(" ")
}

#[test]
fn reads_are_the_relations_and_not_the_aliases() {
    for (sql, expected) in [
        ("SELECT extract(day FROM x), y IS DISTINCT FROM z FROM a q, ONLY s.b", "a s.b"),
        (
            "SELECT (TABLE a) FROM (b JOIN c USING (x)), LATERAL unnest(y), d ORDER BY x, y",
            "a b c d",
        ),
        ("WITH a AS (TABLE a), b AS (TABLE a) TABLE b", "a"),
        ("WITH RECURSIVE r AS (TABLE a UNION TABLE r) TABLE r", "a"),
        ("SELECT FROM (WITH a AS (SELECT) TABLE a) s, a", "a"),
        ("DELETE FROM t USING a, b WHERE x IN (SELECT x FROM c) RETURNING x, y", "a b c"),
    ] {
        assert_eq!(names(&assessed(sql).reads), expected, "{sql}");
    }
}

#[test]
fn only_code_that_runs_now_makes_the_reach_unknown() {
    for (sql, calls) in [
        ("SELECT f(s.g(1)), f(2), lower(x)", "f s.g"),
        ("ALTER TABLE t ADD a int DEFAULT f()", "f"),
        ("CREATE INDEX ON t (f(a)) WHERE g(a)", "f g"),
        ("ALTER TABLE t ALTER a SET DEFAULT f()", ""),
        ("CREATE TABLE t (a int DEFAULT f())", ""),
        ("ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES u (b) ON DELETE SET DEFAULT (a)", ""),
        ("INSERT INTO t (a) SELECT 1 ON CONFLICT (a) DO UPDATE SET (a) = ROW(1)", ""),
    ] {
        let assessment = assessed(sql);
        assert_eq!(names(&assessment.unknown_calls), calls, "{sql}");
        assert_eq!(assessment.unknown_reach, !calls.is_empty(), "{sql}");
    }
}

#[test]
fn atomicity_says_what_a_transaction_cannot_hold_or_undo() {
    for (sql, expected) in [
        ("INSERT INTO t VALUES (nextval('s'))", Atomicity::Transactional),
        ("CREATE VIEW v AS SELECT setval('s', 1)", Atomicity::Transactional),
        ("SELECT setval('s', 1)", Atomicity::Irreversible),
        ("VACUUM", Atomicity::OutsideTransaction),
        ("CREATE INDEX CONCURRENTLY ON t (a)", Atomicity::OutsideTransaction),
        ("REINDEX (CONCURRENTLY) TABLE t", Atomicity::OutsideTransaction),
    ] {
        assert_eq!(assessed(sql).atomicity, expected, "{sql}");
    }
}

#[test]
fn an_assessment_that_depends_on_a_literal_says_so() {
    for sql in [
        "SELECT set_config('work_mem', '1MB', true)",
        "EXPLAIN (ANALYZE 0) DELETE FROM t",
        "VACUUM (FULL 'off')",
        "SET pghold.mode = 'wait'",
        "DELETE FROM t WHERE 1 = 0",
    ] {
        assert!(assessed(sql).depends_on_literal, "{sql}");
    }
    assert!(!assessed("SELECT lower('A') FROM t WHERE id = 1").depends_on_literal);
}

#[test]
fn execute_is_judged_by_what_was_prepared() {
    let judge = |sql: &str, source: &str| {
        let (mut assessment, text) = assess_execute(&script(sql).statements[0], &script(source));
        assessment.distrust_calls();
        (assessment.level, assessment.operation.name(), text)
    };
    let source = "PREPARE q AS SELECT 1; PREPARE p (int) AS DELETE FROM t";
    let delete = (Critical, "DELETE", "PREPARE p (int) AS DELETE FROM t".to_owned());
    assert_eq!(judge("EXECUTE p(1)", source), delete);
    assert_eq!(judge("EXPLAIN ANALYZE EXECUTE p(1)", source), delete);
    assert_eq!(judge("EXPLAIN EXECUTE p(1)", source).0, Safe);
    assert_eq!(judge("EXECUTE q", source).0, Safe);
    assert_eq!(judge("CREATE TEMP TABLE u AS EXECUTE q", source).0, Low);
    assert_eq!(judge("EXECUTE q(wipe())", source).0, High);
    assert_eq!(judge("EXECUTE p", r"PREPARE p AS SELECT 'a\' -- ', wipe()").0, High);
    assert_eq!(judge("EXECUTE s1", "DROP TABLE t").1, "DROP TABLE");
    for unclear in
        ["COMMIT", "EXECUTE p", "PREPARE p AS SELECT; DEALLOCATE p; PREPARE p AS SELECT f()"]
    {
        assert_eq!(judge("EXECUTE p", unclear).0, High, "{unclear}");
    }
}

fn table(effect: Effect, rows: u64, table_rows: u64) -> Reached {
    Reached {
        oid: 1,
        schema: "public".into(),
        name: "t".into(),
        relkind: 'r',
        temporary: false,
        effect,
        via: Via::Named,
        every_row: false,
        columns: Vec::new(),
        rows: Some(rows),
        exact: true,
        table_rows: Some(table_rows),
    }
}

fn refined(sql: &str, tables: &[Reached], unknown: &[&str]) -> RiskLevel {
    let name = |name: &str| ObjectName { schema: None, name: name.into() };
    let limits = Limits {
        max_rows: 1000,
        max_percent: 50.,
        protected_tables: vec![name("ledger")],
        protected_columns: vec![(name("users"), "email".into())],
    };
    let unknown = unknown.iter().map(|&reason| reason.into()).collect();
    let mut assessment = assessed(sql);
    refine(
        &mut assessment,
        Facts { tables: tables.to_vec(), unknown, ..Facts::default() },
        &limits,
    );
    assert!(assessment.operations.contains(&(assessment.operation, assessment.level)));
    assessment.level
}

#[test]
fn limits_raise_a_high_write() {
    use Effect::{Delete, Insert, Update};
    let level = |tables: &[Reached]| refined("DELETE FROM t WHERE a", tables, &[]);
    let users = |effect, column: &[&str]| Reached {
        name: "users".into(),
        columns: column.iter().map(|&c| c.into()).collect(),
        ..table(effect, 1, 9)
    };
    let also = |via| Reached { via, ..table(Delete, 600, 600) };
    for (tables, expected) in [
        (vec![table(Delete, 1000, 2000)], High),
        (vec![table(Delete, 1001, 9000)], ImpactCritical),
        (vec![table(Update, 6, 10)], ImpactCritical),
        (vec![table(Update, 1, 1)], High),
        (vec![table(Insert, 500, 10)], High),
        (vec![table(Delete, 600, 9000), also(Via::Child)], High),
        (vec![table(Delete, 600, 9000), also(Via::ForeignKey)], ImpactCritical),
        (vec![Reached { name: "ledger".into(), ..table(Insert, 1, 9) }], ImpactCritical),
        (vec![users(Update, &["name"])], High),
        (vec![users(Update, &["email"])], ImpactCritical),
        (vec![users(Delete, &[])], ImpactCritical),
        (vec![Reached { schema: "pg_catalog".into(), ..table(Delete, 1, 9) }], Critical),
    ] {
        assert_eq!(level(&tables), expected, "{tables:?}");
    }
    assert_eq!(
        refined("DELETE FROM t WHERE a", &[table(Delete, 1, 9)], &["a trigger"]),
        ImpactCritical
    );
    assert_eq!(refined("CALL p()", &[], &[]), ImpactCritical);
}

#[test]
fn only_complete_facts_lower_a_level() {
    let temporary = [Reached { temporary: true, ..table(Effect::Delete, 9000, 9000) }];
    assert_eq!(refined("DELETE FROM t", &temporary, &[]), Low);
    assert_eq!(refined("DELETE FROM t", &temporary, &["a trigger"]), Critical);
    assert_eq!(refined("DELETE FROM t", &[], &[]), Critical);
    assert_eq!(refined("INSERT INTO t SELECT setval('s', 1)", &temporary, &[]), High);
    assert_eq!(refined("ALTER TABLE t ALTER a SET DEFAULT wipe()", &temporary, &[]), High);
    assert_eq!(refined("CREATE RULE r AS ON INSERT TO t DO DELETE FROM u", &temporary, &[]), High);

    let over_others = Reached { relkind: 'v', temporary: true, ..table(Effect::Alter, 0, 0) };
    assert_eq!(refined("LOCK t", &[over_others], &[]), High);

    let view = Reached { relkind: 'v', ..table(Effect::Drop, 0, 0) };
    let column = Reached { via: Via::Dependency, ..table(Effect::DropColumn, 9, 9) };
    assert_eq!(refined("DROP VIEW v CASCADE", std::slice::from_ref(&view), &[]), High);
    assert_eq!(refined("DROP VIEW v CASCADE", &[view, column.clone()], &[]), Critical);
    assert_eq!(refined("DROP INDEX i CASCADE", &[column], &[]), Critical);
}

#[test]
fn huge_and_deep_statements_are_assessed_on_a_small_stack() {
    let nested = |open: &str, close: &str, n| format!("{}1{}", open.repeat(n), close.repeat(n));
    let mut cases = vec![(format!("SELECT FROM t{}", " JOIN t USING (a)".repeat(150)), Safe)];
    // The smaller sizes are within sqlparser's limits, so they exercise the tree too.
    for n in [11, 30, 500, 5000] {
        let sum = nested("1+", "", n);
        cases.extend([
            (format!("SELECT {sum}"), Safe),
            (format!("SELECT {}", nested("(", ")", n)), Safe),
            (format!("SELECT {}", nested("NOT ", "", n)), Safe),
            (format!("SELECT {}", nested("CASE ", "", n)), Safe),
            (format!("SELECT {}", nested("CAST(", ")", n)), Safe),
            (format!("SELECT {}", nested("", "::int", n)), Safe),
            (format!("SELECT {}", nested("", " UNION SELECT 1", n)), Safe),
            (format!("SELECT {}", nested("* FROM ((SELECT ", "", n)), Safe),
            (format!("SELECT {}", nested("wipe(", ")", n)), High),
            (format!("DELETE FROM t WHERE a = {sum}"), High),
            (format!("DELETE FROM t WHERE a IN ({})", nested("1,", "", n)), High),
            (format!("DELETE FROM t WHERE {}true", "a OR ".repeat(n)), Critical),
            (format!("DELETE FROM t WHERE true{}", " IS TRUE".repeat(n)), Critical),
        ]);
    }
    cases.push((format!("SELECT {}", nested("1+", "", 70_000)), Safe));
    let check = move || {
        for (sql, level) in cases {
            assert_eq!(assessed(&sql).level, level, "{sql:.60} ({} bytes)", sql.len());
        }
    };
    std::thread::Builder::new().stack_size(2 << 20).spawn(check).unwrap().join().unwrap();
}

#[test]
fn every_command_in_the_reference_is_known() {
    let mut psql = std::process::Command::new(crate::test_postgres::program("psql"));
    let url = crate::test_postgres::shared().url("owner", "postgres");
    let help = crate::test_postgres::run(psql.args(["-X", &url, "-c", "\\help"]));
    let columns = help.lines().skip(1).flat_map(|line| line.split("  "));
    let commands: Vec<&str> = columns.map(str::trim).filter(|name| !name.is_empty()).collect();
    assert!(commands.len() > 180, "{help}");
    for command in commands {
        assert!(!assessed(&format!("{command} ON x")).unknown_command, "{command}");
    }
}

#[test]
#[ignore = "needs the corpus"]
fn no_write_in_the_corpus_is_safe_and_its_reads_are() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../shared/corpus/regress.jsonl");
    let corpus = std::fs::read_to_string(path).unwrap_or_else(|e| panic!("{path}: {e}"));
    let (mut reads, mut held) = (0, Vec::new());
    for line in corpus.lines() {
        let case: serde_json::Value = serde_json::from_str(line).unwrap();
        let sql = case["sql"].as_str().unwrap();
        let Assessment { level, reasons, .. } = assessed(sql);
        if case["label"] == "write" {
            assert_ne!(level, Safe, "{sql}");
        } else {
            reads += 1;
            held.extend((level != Safe).then(|| format!("{sql}\n    {reasons:?}")));
        }
    }
    assert!(held.len() * 1000 <= reads, "{} of {reads}:\n{}", held.len(), held.join("\n"));
}

const WORDS: &str = "select insert into update delete from merge with as on set where when then ( ( \
    ) ) [ ] , , . * = t t f 1 'x' create alter drop table view index only if exists cascade explain \
    analyze execute copy to grant column comment case end using search cycle values add default \
    vacuum lock declare for temp rule function begin atomic partition of current ; group sets";

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_run_of_tokens_gets_an_assessment(
        words in prop::collection::vec(prop::sample::select(WORDS.split(' ').collect::<Vec<_>>()), 1..12)
    ) {
        for statement in script(&words.join(" ")).statements {
            prop_assert!(!assess(&statement).reasons.is_empty());
        }
    }
}
