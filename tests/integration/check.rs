//! `pghold check`, run as a user would.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::postgres;

/// Returns the exit code, standard output and standard error.
fn check(args: &[&str], input: impl AsRef<[u8]>) -> (i32, String, String) {
    let mut child = Command::new(env!("CARGO_BIN_EXE_pghold"))
        .arg("check")
        .args(args)
        .env_clear()
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input.as_ref()).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

/// `line LEVEL OPERATION` for each statement.
fn summary(args: &[&str], script: impl AsRef<[u8]>) -> Vec<String> {
    let (_, output, error) = check(&[&["--json"], args].concat(), script);
    let report: Value = serde_json::from_str(&output).expect(&error);
    let row = |s: &Value| {
        format!("{} {} {}", s["line"], s["risk_level"], s["operation"]).replace('"', "")
    };
    report["statements"].as_array().unwrap().iter().map(row).collect()
}

#[test]
fn each_statement_is_reported_at_its_line_and_the_exit_code_says_if_all_would_run() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("m.sql");
    std::fs::write(&path, "SELECT 1;\n\n-- why\nDROP TABLE\n \"a\x1b\"; DROP SCHEMA s").unwrap();
    let (code, output, _) = check(&[path.to_str().unwrap()], "");
    let lines: Vec<&str> = output.lines().map(|l| l.rsplit("m.sql:").next().unwrap()).collect();
    assert_eq!(code, 1);
    assert_eq!(lines[0], "1: SAFE SELECT, runs");
    assert!(lines[1].starts_with("4: CRITICAL DROP TABLE, held: it drops the table a"), "{output}");
    assert!(lines[2].starts_with("5: CRITICAL DROP SCHEMA, blocked: "), "{output}");
    assert_eq!(lines[3], "3 statements: 1 held, 1 blocked");
    assert!(!output.contains('\x1b'));
    assert_eq!(check(&["-"], "SELECT 1; ANALYZE").0, 0);
}

#[test]
fn bad_input_exits_with_two_and_says_where() {
    let (code, output, error) = check(&[], "SELECT 1;\nSELECT 'a");
    assert_eq!((code, output.as_str()), (2, ""));
    assert!(error.contains("<stdin>:2:8: unterminated quoted string"), "{error}");
    for args in [&["missing.sql"][..], &["--policy", "missing.json"]] {
        let (code, _, error) = check(args, "");
        assert!(code == 2 && error.contains("missing."), "{error}");
    }
}

#[test]
fn the_policy_decides() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.json");
    let policy =
        json!({"require_approval_for_risks": ["IMPACT_CRITICAL"], "protected_tables": ["ledger"]});
    std::fs::write(&path, policy.to_string()).unwrap();
    let args = ["--policy", path.to_str().unwrap()];
    assert_eq!(check(&args, "INSERT INTO t VALUES (1)").0, 0);
    assert_eq!(summary(&args, "INSERT INTO ledger VALUES (1)"), ["1 IMPACT_CRITICAL INSERT"]);
}

#[test]
fn a_psql_script_is_read_as_psql_runs_it_however_it_was_saved() {
    let script = r"\echo it's; DROP TABLE no
PREPARE p AS DELETE FROM t;
COPY t FROM stdin; SELECT 1;
'; DROP TABLE no; /*
\.
SELECT 1 \gset
\set x 1 \\ EXECUTE p;
\copy t FROM 'rows.csv' CSV
\i other.sql
SET standard_conforming_strings = off; SELECT '\'; DROP TABLE no';
COPY t FROM stdin;
TRUNCATE t
";
    let expected = [
        "2 SAFE PREPARE",
        "3 HIGH COPY FROM",
        "3 SAFE SELECT",
        "6 SAFE SELECT",
        "7 CRITICAL DELETE",
        "8 HIGH COPY FROM",
        "9 HIGH UNKNOWN",
        "10 SAFE SET",
        "10 SAFE SELECT",
        "11 HIGH COPY FROM",
        "12 CRITICAL TRUNCATE",
    ];
    assert_eq!(summary(&[], script), expected);
    assert_eq!(summary(&[], script.replace('\n', "  \n")), expected);
    let windows = format!("\u{feff}{}", script.replace('\n', "\r\n"));
    assert_eq!(summary(&[], &windows), expected);
    assert_eq!(
        summary(&[], windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()),
        expected
    );
}

#[test]
fn every_statement_of_a_dump_is_known_and_its_rows_are_not_statements() {
    let database = postgres::shared().database(
        r"CREATE TABLE t (id serial PRIMARY KEY, note text);
          INSERT INTO t (note) VALUES ('it''s; DROP TABLE t'), ('\.');
          CREATE TABLE empty ();
          CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END",
    );
    let dump = postgres::run(Command::new(postgres::program("pg_dump")).arg(database.url("owner")));
    let rows = summary(&[], dump);
    assert_eq!(rows.iter().filter(|row| row.ends_with("COPY FROM")).count(), 2, "{rows:?}");
    assert!(rows.iter().any(|row| row.ends_with("SETVAL")), "{rows:?}");
    assert!(
        !rows.iter().any(|row| row.contains("UNKNOWN") || row.contains("CRITICAL")),
        "{rows:?}"
    );
}

#[test]
fn jsonl_answers_every_line_and_never_calls_a_bad_one_safe() {
    let input = [
        r#"{"sql": "SELECT 1", "label": "read"}"#.as_bytes(),
        b"not json",
        br#"{"query": "SELECT 1"}"#,
        br#"{"sql": "SELECT 'a"}"#,
        b"{\"sql\": \"\xff\"}",
        b"",
        br#"{"sql": "SELECT 1; COMMIT; BEGIN READ WRITE; DROP TABLE t; COMMIT"}"#,
        br#"{"sql": "SELECT 1 END; DELETE FROM t"}"#,
    ];
    let (code, output, _) = check(&["--jsonl"], input.join(&b'\n'));
    let answers: Vec<Value> =
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let levels: Vec<&Value> = answers.iter().map(|answer| &answer["risk_level"]).collect();
    assert_eq!(code, 0);
    assert_eq!(levels, ["SAFE", "HIGH", "HIGH", "HIGH", "HIGH", "CRITICAL", "CRITICAL"]);
    assert!(answers[1..5].iter().all(|answer| answer["error"].is_string()), "{output}");
    assert_eq!(answers[5]["operation"], "DROP TABLE");
}

#[test]
fn a_held_write_that_a_rule_could_allow_says_so() {
    let many = format!("INSERT INTO t VALUES {}(0)", "(1), ".repeat(100));
    for (policy, sql, may_be_allowed) in [
        ("small-writes", "INSERT INTO t VALUES (1)", true),
        ("small-writes", "INSERT INTO t SELECT * FROM u", true),
        ("small-writes", "UPDATE t SET n = 1 WHERE id = 1", true),
        ("small-writes", &many, false),
        ("small-writes", "UPDATE t SET n = 1", false),
        ("small-writes", "DELETE FROM t WHERE id = 1", false),
        ("default", "INSERT INTO t VALUES (1)", false),
    ] {
        let (code, output, _) = check(&["--policy", policy], sql);
        let says = output.contains("a rule may allow it (max_rows 100) once its reach is known");
        assert_eq!((code, says), (1, may_be_allowed), "{policy}: {sql}: {output}");
    }
}

#[test]
fn a_mistake_in_a_typed_file_is_named_with_its_line_and_its_fix() {
    let comma = "invalid JSON: a trailing comma on line 2, before this";
    let comment = "invalid JSON: JSON has no comments; remove this one";
    let folder = tempfile::tempdir().unwrap();
    for (name, text, line, expected) in [
        ("p.json", "{\n\"observe\": true,\n}", 3, comma),
        ("p.json", "{\r\n\"rules\": [{\"action\": \"block\"},\r\n\r\n]}", 4, comma),
        ("p.json", "{\n\"rules\": [{\"reason\": \"é, ]\", }]}", 2, comma),
        ("p.json", "{\n// why\n\"observe\": true}", 2, comment),
        ("p.json", "{\n\"observe\": true /* why */}", 2, comment),
        ("p.json", "{\"observe\": true}\n# why", 2, comment),
        ("p", "// why\n{}", 1, comment),
        (
            "p.json",
            "{\"observe\": true\n\"rules\": []}",
            2,
            "a comma is missing after the value on line 1",
        ),
        ("p.json", "{'observe': true}", 1, "no single quotes"),
        ("p.json", "{“observe”: true}", 1, "a curly quote"),
        ("p.json", "{\n\u{a0}\"observe\": true}", 2, "an invisible character"),
        ("p.json", "{observe: true}", 1, "a key needs double quotes"),
        ("p.json", "{\"observe\": True}", 1, "in lower case"),
        ("p.json", "{\"rules\": [\n{}", 2, "ends too soon"),
        ("p.json", r#"{"a": "C:\data"}"#, 1, "a lone backslash"),
        ("p.toml", "\nobserve = true,", 2, "a trailing comma"),
        ("p.toml", "// why\nobserve = true", 1, "starts with #"),
        ("p.json", "```json\n{}\n```", 1, "a Markdown code fence"),
        ("p.toml", "```toml\nobserve = true\n```", 1, "a Markdown code fence"),
        ("p.toml", "observe: true", 1, "key = value"),
        ("p.toml", "hold_mode = “wait”", 1, "a curly quote"),
        ("p.toml", r#"a = "C:\data""#, 1, "a lone backslash"),
    ] {
        let path = folder.path().join(name);
        std::fs::write(&path, text).unwrap();
        let (code, _, error) = check(&["--policy", path.to_str().unwrap()], "");
        let at_line = error.contains(&format!("{name}:{line}:"));
        assert!(code == 2 && at_line && error.contains(expected), "{text}: {error}");
    }
    let secret = "{\"tokens\": [\n{\"token\": \"hunter2\",}]}";
    for flag in ["--tokens", "--config"] {
        let error = crate::startup::refused(&[("f.json", secret)], &[flag, "f.json"]);
        assert!(error.contains("f.json:2:") && error.contains(comma), "{error}");
    }
}
