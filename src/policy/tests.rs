use std::path::Path;

use super::rule::Action;
use super::*;
use crate::risk::{self, Assessment, Facts, Reached, Via};
use crate::sql::{Script, Syntax};

const HOLD: Decision = Decision::Approve { snapshot: false };
const RUN: Decision = Decision::Allow { max_rows: None, snapshot: false };

fn policy(json: &str) -> Policy {
    Policy::parse("p.json", json).unwrap()
}

fn rules(json: &str) -> Policy {
    policy(&format!(r#"{{"rules": [{json}]}}"#))
}

fn assess(sql: &str) -> Assessment {
    risk::assess(&Script::parse(sql.as_bytes(), Syntax::default()).unwrap().statements[0])
}

/// Assesses `sql` as if each target were in `public` and had `rows` rows changed.
fn with_rows(sql: &str, rows: Option<u64>) -> Assessment {
    let mut assessment = assess(sql);
    let reached = |target: &risk::Target| Reached {
        oid: 1,
        schema: "public".into(),
        name: target.name.name.clone(),
        relkind: 'r',
        temporary: false,
        effect: target.effect,
        via: Via::Named,
        every_row: target.every_row,
        columns: target.columns.clone(),
        rows,
        exact: false,
        table_rows: Some(1_000_000),
    };
    let tables = assessment.targets.iter().map(reached).collect();
    assessment.facts = Some(Facts { tables, ..Facts::default() });
    assessment
}

fn decide(policy: &Policy, sql: &str) -> Decision {
    policy.decide("bot", "shop", &with_rows(sql, Some(1)))
}

fn blocks(policy: &Policy, sql: &str) -> bool {
    matches!(decide(policy, sql), Decision::Block { .. })
}

const INSERT: &str = "INSERT INTO logs VALUES (1)";
const DELETE: &str = "DELETE FROM logs WHERE id = 1";

#[test]
fn the_default_file_an_empty_object_and_no_file_are_one_policy() {
    let default = format!("{:?}", Policy::default());
    assert_eq!(format!("{:?}", Policy::load(Path::new("default")).unwrap()), default);
    assert_eq!(format!("{:?}", policy("{}")), default);
}

#[test]
fn by_default_reads_run_writes_are_held_and_the_worst_is_blocked() {
    let policy = Policy::default();
    assert_eq!(decide(&policy, "SELECT 1"), RUN);
    assert_eq!(decide(&policy, INSERT), HOLD);
    assert_eq!(decide(&policy, "DROP TABLE t"), Decision::Approve { snapshot: true });
    assert!(blocks(&policy, "DROP DATABASE d") && blocks(&policy, "FROBNICATE t"));
}

#[test]
fn the_built_in_policies_do_what_their_names_say() {
    let load = |name| Policy::load(Path::new(name)).unwrap();
    let read_only = load("read-only");
    assert_eq!(decide(&read_only, "SELECT * FROM t"), RUN);
    for write in [INSERT, "TRUNCATE t", "SELECT nextval('s')", "DO $$ BEGIN END $$", "CALL p()"] {
        assert!(blocks(&read_only, write), "{write}");
    }
    let small = load("small-writes");
    assert_eq!(decide(&small, INSERT), Decision::Allow { max_rows: Some(100), snapshot: false });
    assert_eq!(small.decide("bot", "shop", &with_rows(INSERT, Some(101))), HOLD);
    assert_eq!(decide(&small, DELETE), HOLD);
    assert_eq!(decide(&small, "UPDATE t SET a = 1"), Decision::Approve { snapshot: true });
    assert!(load("observe").observe);
}

#[test]
fn toml_and_any_letter_case_read_the_same_as_json() {
    let toml = "block_operations = ['drop  table', 'Truncate']\r\nhold_mode = 'WAIT'\r\n\
        require_approval_for_risks = ['impact_critical']\r\nmax_write_rows_without_critical = 1_000\r\n\
        [protected_columns]\r\nusers = ['email']\r\n[[rules]]\r\naction = 'Block'\r\n";
    let json = r#"{"block_operations": ["DROP TABLE", "TRUNCATE"], "hold_mode": "wait",
        "require_approval_for_risks": ["IMPACT_CRITICAL"], "protected_columns": ["users.email"],
        "rules": [{"action": "block"}]}"#;
    assert_eq!(format!("{:?}", Policy::parse("p", toml).unwrap()), format!("{:?}", policy(json)));
}

#[test]
fn an_error_gives_the_place_the_key_and_the_cause() {
    for (text, expected) in [
        ("{\n \"hold_mod\": 1}", r#"p:2:2: unknown key "hold_mod"; did you mean "hold_mode"?"#),
        ("\nobserv = true", r#"p:2:1: unknown key "observ"; did you mean "observe"?"#),
        (r#"{"observe": "no"}"#, "p:1:13: observe: expected true or false, found text in quotes"),
        (r#"{"rules": [], "rules": []}"#, "p:1:15: rules: duplicate key"),
        ("observe = true\nobserve = false", "p:2:1: invalid TOML: duplicate key"),
        ("{\n\"observe\": true,\n}", "p:3:1: invalid JSON"),
        (r#"{"block_operations": ["DROP TABEL"]}"#, r#"did you mean "DROP TABLE"?"#),
        ("approval_timeout_seconds = 0", "p:1:28: approval_timeout_seconds: must be from 1 to"),
        ("max_write_percent_without_critical = nan", "must be from 0 to 100"),
        ("max_pending_per_agent = 1.5", "must be a whole number"),
        (r#"{"rules": [{"agent": "a"}]}"#, "p:1:12: rules[0]: a rule needs an action"),
        (r#"{"rules": [{"action": "allow", "tables": "t"}]}"#, r#"did you mean "table"?"#),
        (r#"{"rules": [{"action": "allow", "agent": []}]}"#, "rules[0].agent: the list is empty"),
        (r#"{"rules": [{"action": "allow", "agent": null}]}"#, "found null"),
        (r#"{"protected_tables": ["users, orders"]}"#, "expected table or schema.table"),
        (r#"{"protected_tables": ["public.*"]}"#, "* works only in rules"),
        (r#"{"protected_columns": ["email"]}"#, "expected table.column"),
        (r#"{"protected_tables": ["cafe\u0301"]}"#, "an accent apart from its letter"),
        (r#"{"protected_tables": ["users\u200b"]}"#, "an invisible character"),
        (" \n", "p: the file is empty"),
        (&format!("{{\"rules\": {}{}}}", "[".repeat(50_000), "]".repeat(50_000)), "too deeply"),
    ] {
        let error = Policy::parse("p", text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn keys_that_change_nothing_load_with_a_note() {
    let policy = policy(
        r#"{"require_sidecar_heartbeat": true, "max_sidecar_heartbeat_seconds": 120,
            "require_object_checksum": true, "foreign_key_grouping_enabled": true,
            "cascade_risk_requires_group_readiness": true, "protected_tables": null,
            "on_timeout": "allow", "recovery_groups": {"billing": ["invoices", "lines"]}}"#,
    );
    assert_eq!(policy.notes.len(), 5);
    assert!(policy.allow_on_timeout);
}

#[test]
fn an_unquoted_name_protects_both_of_its_spellings() {
    let policy = policy(r#"{"protected_tables": ["app.User", "\"a.\"\"B\""]}"#);
    let names: Vec<_> = policy
        .limits
        .protected_tables
        .iter()
        .map(|n| (n.schema.as_deref(), n.name.as_str()))
        .collect();
    assert_eq!(names, [(Some("app"), "User"), (Some("app"), "user"), (None, "a.\"B")]);
    assert!(Policy::parse("p", "protected_tables = ['हिन्दी']").is_ok());
}

#[test]
fn the_first_rule_that_matches_decides() {
    let policy = rules(
        r#"{"agent": "other", "action": "block"}, {"database": "crm", "action": "block"},
           {"table": "secrets", "action": "block", "reason": "ask a person"},
           {"operation": "delete", "min_rows": 10, "action": "approve"},
           {"agent": ["bot"], "database": "shop", "action": "allow"}"#,
    );
    assert_eq!(decide(&policy, DELETE), RUN);
    for rows in [Some(10), None] {
        assert_eq!(policy.decide("bot", "shop", &with_rows(DELETE, rows)), HOLD);
    }
    let reason = "ask a person".into();
    assert_eq!(decide(&policy, "SELECT * FROM app.secrets"), Decision::Block { reason });
    assert_eq!(policy.decide("third", "shop", &with_rows(DELETE, Some(1))), HOLD);
    assert!(matches!(policy.decide("bot", "crm", &assess("SELECT 1")), Decision::Block { .. }));
}

#[test]
fn an_allow_must_cover_every_operation_and_table() {
    let policy = rules(r#"{"operation": "INSERT", "table": "public.logs", "action": "allow"}"#);
    assert_eq!(decide(&policy, INSERT), RUN);
    assert_eq!(decide(&policy, "INSERT INTO logs SELECT * FROM logs"), RUN);
    for sql in [
        "INSERT INTO users VALUES (1)",
        "INSERT INTO logs SELECT * FROM users",
        "WITH d AS (DELETE FROM logs WHERE id = 1) INSERT INTO logs VALUES (1)",
        "WITH i AS (INSERT INTO users VALUES (1)) INSERT INTO logs VALUES (1)",
        "INSERT INTO logs VALUES (1) ON CONFLICT (id) DO UPDATE SET a = 1",
    ] {
        assert_eq!(decide(&policy, sql), HOLD, "{sql}");
    }
    assert_eq!(decide(&rules(r#"{"table": "app.*", "action": "allow"}"#), INSERT), HOLD);
}

#[test]
fn an_allow_fails_closed_on_unknown_rows_or_reach() {
    let capped = rules(r#"{"max_rows": 10, "action": "allow"}"#);
    assert_eq!(capped.decide("bot", "shop", &with_rows(DELETE, None)), HOLD);
    assert_eq!(decide(&capped, "GRANT ALL ON t TO PUBLIC"), HOLD);

    let mut triggered = with_rows(DELETE, Some(1));
    triggered.facts.as_mut().unwrap().unknown.push("a trigger".into());
    let mut all = rules(r#"{"action": "allow"}"#);
    assert_eq!(all.decide("bot", "shop", &assess(DELETE)), HOLD);
    assert_eq!(all.decide("bot", "shop", &triggered), HOLD);
    all.unknown_impact_action = Action::Allow;
    assert_eq!(all.decide("bot", "shop", &triggered), RUN);
    all.unknown_impact_action = Action::Block;
    assert!(matches!(all.decide("bot", "shop", &triggered), Decision::Block { .. }));
}

#[test]
fn an_allow_neither_unblocks_an_operation_nor_skips_a_snapshot() {
    let all = rules(r#"{"action": "allow"}"#);
    assert!(blocks(&all, "DROP SCHEMA s"));
    assert_eq!(decide(&all, "TRUNCATE t"), Decision::Allow { max_rows: None, snapshot: true });
}

fn tokens(entries: &str) -> Result<Tokens, String> {
    Tokens::parse("t.json", &format!(r#"{{"tokens": [{entries}]}}"#), |_| Ok(()))
}

#[test]
fn a_token_or_its_hash_identifies_its_holder_and_scopes() {
    let (hash, scram) = (token_hash("two"), scram_verifier("two"));
    let tokens = tokens(&format!(
        r#"{{"name": "a", "token": "one", "scopes": ["query:*"]}},
           {{"name": "b", "hash": "{hash}", "scram": "{scram}", "scopes": ["Admin:*"], "workspace": "w"}},
           {{"name": "c", "hash": "{}", "scopes": []}}"#,
        token_hash("three")
    ));
    let tokens = tokens.unwrap().with_operator("four");
    let [a, b, c, operator] = ["one", "two", "three", "four"].map(|t| tokens.by_secret(t).unwrap());
    assert!(a.allows(Scope::QueryAnalyze) && !a.allows(Scope::ApprovalWrite));
    assert!(b.allows(Scope::RestoreWrite) && operator.allows(Scope::Admin));
    assert!(a.has_secret(b"one") && !a.has_secret(b"two"));
    assert_eq!((a.workspace.as_str(), b.workspace.as_str()), ("default", "w"));
    assert!(a.scram_verifier().unwrap().starts_with("SCRAM-SHA-256$"));
    assert_eq!((b.scram_verifier(), c.scram_verifier()), (Some(scram.as_str()), None));
    assert!(tokens.by_secret(&hash).is_none() && tokens.by_secret("").is_none());
    assert!(tokens.by_name("b").is_some() && tokens.by_name("operator").is_none());
}

#[test]
fn a_bad_tokens_file_is_refused_without_repeating_a_secret() {
    let good = r#"{"name": "a", "token": "s3cret", "scopes": [], "upstream": "s3cret"}"#;
    assert!(!format!("{:?}", tokens(good).unwrap()).contains("s3cret"));
    let hashed = format!(r#"{{"name": "b", "hash": "{}", "scopes": []}}"#, token_hash("s3cret"));
    for (entries, expected) in [
        (
            format!("{good}, {}", good.replace("s3cret", "x")),
            "tokens[1]: an earlier entry has the same name",
        ),
        (format!("{good}, {hashed}"), "the same token"),
        (good.replace("[]", r#"["query:exec"]"#), r#"did you mean "query:execute"?"#),
        (good.replace("[]", r#"["s3cret"]"#), "tokens[0].scopes[0]: unknown scope"),
        (good.replace("token", "hash"), "64 hex digits"),
        (good.replace("upstream", "scram"), "SCRAM-SHA-256"),
        (good.replace("s3cret", "s3cret "), "a space at one end"),
        (good.replace("s3cret", ""), "must not be empty"),
        (r#"{"s3cret": ["admin:*"]}"#.into(), "unknown key"),
        (r#"{"s3cret": 1, "s3cret": 2}"#.into(), "duplicate key"),
        (r#""s3cret""#.into(), "expected keys and values"),
        ("s3cret".into(), "invalid JSON"),
    ] {
        let error = tokens(&entries).unwrap_err();
        assert!(error.contains(expected) && !error.contains("s3cret"), "{error}");
    }
}
