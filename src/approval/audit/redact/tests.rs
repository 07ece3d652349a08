//! In every example the secret is `zqx` or `777`, and nothing else is.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::Redactor;
use super::spans::MASK;
use crate::policy::Policy;
use crate::store::tests::{at, request};
use crate::store::{Approval, Original};

fn redactor() -> Redactor {
    Redactor::new(&Policy::default().redact_fields)
}

fn sql(text: &str) -> String {
    redactor().statement(text, false).sql.into_owned()
}

#[test]
fn no_spelling_of_a_password_survives_even_when_cut_short() {
    let redactor = Redactor::new(&[]);
    for statement in [
        "ALTER ROLE app PASSWORD 'zqx'",
        "create user app with encrypted password'zqx''zqx' valid until 'infinity'",
        "ALTER ROLE app PASSWORD /* a /* b */ c */ -- d\n E'zqx\\'zqx'",
        "ALTER ROLE app PASSWORD 'zqx\\'zqx'",
        "ALTER ROLE app PASSWORD 'zqx'\n'zqx'",
        "ALTER ROLE app PASSWORD U&'zqx'",
        "ALTER TABLE t ALTER password SET DEFAULT md5('zqx'), ALTER a SET DEFAULT 1",
        "ALTER ROLE app PASSWORD $p$zqx $$ zqx$p$",
        "ALTER ROLE app PASSWORD \"zqx\"",
        "CREATE USER MAPPING FOR app SERVER s OPTIONS (user 'u', \"password\" 'zqx')",
        "UPDATE users SET db_password = 'zqx' WHERE id = 1",
        "CREATE SUBSCRIPTION s CONNECTION 'host=h password = ''zqx zqx'' port=1' PUBLICATION p",
        "SELECT dblink_connect($$host=h password=zqx$$)",
        "SELECT dblink_connect('postgres://app:zqx/zqx%40zqx@db/shop')",
        "SELECT dblink_connect($$postgres://app:zqx@db/shop$$)",
        "SELECT dblink_connect('postgresql://db/shop?sslpassword=zqx')",
        "SELECT dblink_connect('host=h password=' || 'zqx')",
        "DO $$ BEGIN CREATE ROLE app PASSWORD 'zqx'; END $$",
        "DO 'BEGIN CREATE ROLE app PASSWORD ''zqx''; END'",
        "DO $$ BEGIN EXECUTE format('ALTER ROLE %I PASSWORD %L', 'app', 'zqx'); END $$",
        "DO $$ BEGIN EXECUTE 'ALTER ROLE app PASSWORD ' || quote_literal('zqx'); END $$",
        "INSERT INTO settings VALUES ('{\"password\": \"zqx\"}')",
        "INSERT INTO t (a, password) VALUES (f(1, 2), 'zqx'), (3, crypt('zqx', 'zqx'))",
        "ALTER ROLE app PASSWORD U&\"zqx\"",
        "ALTER ROLE \"\" \0 PASSWORD $p$zqx $ zqx$p$",
        "ALTER ROLE app VALID UNTIL 'a' -- password=zqx\n'b'",
        "SELECT 1 WHERE password ->-'zqx'",
        "SELECT 1 -- ALTER ROLE app PASSWORD 'zqx'",
    ] {
        for end in 0..=statement.len() {
            let redacted = redactor.statement(&statement[..end], end < statement.len()).sql;
            assert!(!redacted.contains("zq"), "{redacted}");
        }
    }
}

#[test]
fn the_values_of_secret_columns_go_and_all_else_stays() {
    for statement in [
        "INSERT INTO s.t AS x (id, \"apiKey\", n) VALUES (1, 'zqx', 'a'), (2, 777, 'b') RETURNING 3",
        "INSERT INTO t (id, token) OVERRIDING SYSTEM VALUE VALUES (ARRAY[1, 2], lower('zqx'))",
        "INSERT INTO t (id, token) VALUES (1, 'zqx') ON CONFLICT (id) DO UPDATE SET token = 'zqx', n = 2",
        "INSERT INTO t (id, token) SELECT a, b FROM (VALUES (777, 'zqx')) v(a, b); SELECT 1",
        "WITH n AS (INSERT INTO t (secret, id) VALUES ('zqx', 1) RETURNING id) SELECT 2",
        "INSERT INTO api_keys VALUES (777, 'zqx'); INSERT INTO tokens (id) VALUES (1)",
        "UPDATE tokens SET n = 1, user_password = CASE WHEN a THEN 'zqx' ELSE 'zqx' END WHERE id = 2",
        "UPDATE t SET (a, token) = ('a', 'zqx'), (secret, b) = ROW('zqx', 2) WHERE c = 'c'",
        "UPDATE t SET token = v.token FROM (VALUES (1, 'zqx'), (2, 'zqx')) AS v(id, token)",
        "WITH v(id, token) AS (VALUES (1, 'zqx')) SELECT 'zqx' AS secret, 'a' AS b",
        "MERGE INTO t USING s ON t.token = 'zqx' WHEN MATCHED THEN UPDATE SET secret = 'zqx' \
         WHEN NOT MATCHED AND a = 1 THEN INSERT (a, secret) VALUES (2, 'zqx') WHEN MATCHED THEN DELETE",
        "SELECT 1 FROM t WHERE lower(t.token::text) <> 'zqx' AND a = 'a' OR 'zqx' = secret LIMIT 5",
        "SELECT 1 WHERE token NOT IN ('zqx', 'zqx') AND secret LIKE 'zqx' AND (a, token) IN ((1, 'zqx'))",
        "SELECT 1 WHERE token IS DISTINCT FROM 'zqx' AND secret BETWEEN 777 AND 777 AND a = 1",
        "SELECT 1 WHERE token = ANY (ARRAY['zqx']) AND password = crypt('zqx', password)",
        "SELECT 1 WHERE token = (SELECT 'zqx' FROM u WHERE id = 1) AND d ->> 'api_key' = 'zqx'",
        r#"UPDATE t SET d = '{"a": 1, "Authorization": "zqx", "b": {"secret": 777}, "c": "é"}'"#,
        "SELECT jsonb_build_object('a', 1, 'token', 'zqx', 'b', 2), f(api_key => 'zqx', b => 1)",
        "SET app.secret TO 'zqx'; SELECT set_config('app.secret', 'zqx', true)",
        "CREATE TABLE t (token varchar(40) DEFAULT 'zqx', n int DEFAULT 1)",
        "DO $$ DECLARE v_token text := 'zqx'; BEGIN UPDATE t SET secret = 'zqx', a = 1; END $$",
        "SELECT get('https://u:zqx@h:5432/d', 'X-Api-Key: zqx', 'Authorization: Bearer zqx')",
        "SELECT 'C:\\' FROM t WHERE token = 'zqx'",
    ] {
        assert_eq!(sql(statement), statement.replace("zqx", MASK).replace("777", MASK));
    }
}

#[test]
fn no_code_can_be_passed_off_as_a_secret() {
    for statement in [
        "/* password '*/ DROP TABLE t /*'*/",
        "ALTER ROLE a PASSWORD 'x\\'; DROP TABLE t; --'",
        "SELECT 'a\\' password = '; DROP TABLE t; --'",
        "DO 'BEGIN /* password = ''*/ DROP TABLE t; END'",
        "DO E'BEGIN PERFORM token = ''a\\x27; DROP TABLE t; --''\\nEND'",
        "DO $$ BEGIN EXECUTE 'SELECT 1 AS password ' || '; DROP TABLE t'; END $$",
        "DO $$ # token = '\nplpy.execute(\"DROP TABLE t\") # '\n$$ LANGUAGE plpython3u",
        "CREATE FUNCTION f() RETURNS token SET secret = 1 AS 'DROP TABLE t' LANGUAGE sql",
        "UPDATE u SET token = dblink_exec('c', 'DROP TABLE t')",
        "COPY tokens TO PROGRAM 'password=\"$(psql -c DROP TABLE t)\"'",
    ] {
        assert!(sql(statement).contains("DROP TABLE t"), "{}", sql(statement));
    }
}

#[test]
fn text_without_a_secret_is_untouched() {
    for statement in [
        "SELECT password, name FROM users WHERE name = 'bob'",
        "UPDATE users SET password = $1, note = 'reset password today'",
        "UPDATE users SET password = \"old\"",
        "SELECT 1 FROM c WHERE column_name = 'password' AND table_name = 'users'",
        "DELETE FROM tokens WHERE tokens.id = 1 AND id IN (SELECT token FROM t LIMIT 2)",
        "INSERT INTO users VALUES (1, 'no list of columns')",
        "ALTER ROLE app PASSWORD NULL VALID UNTIL 'infinity'",
        "SELECT 'https://example.com:8443/a:b', 'postgres://[::1]:5432/d'",
    ] {
        assert_eq!(sql(statement), statement);
    }
}

#[test]
fn bound_values_go_by_their_numbers_and_no_message_repeats_them() {
    let redactor = redactor();
    let texts = |values: [&str; 3]| values.map(|value| Some(value.to_owned()));
    let bound = texts(["zqxzqx", "bob", r#"{"token": ["zqx", "]"], "a": 1}"#]);
    let mut insert = redactor.statement("INSERT INTO t (a, token, b) VALUES ($2, $1, $3)", false);
    let bad_value = insert.error("invalid input syntax for type uuid: \"zq\"x\"");
    assert_eq!(bad_value, "invalid input syntax for type uuid: [redacted]");
    assert_eq!(insert.bind(&bound), texts([MASK, "bob", r#"{"token": [redacted], "a": 1}"#]));
    assert_eq!(
        insert.error("zqxzqx breaks constraint \"c\""),
        "[redacted] breaks constraint \"c\""
    );

    let mut keyed = redactor.statement("SELECT jsonb_build_object($2, $1)", false);
    assert_eq!(keyed.bind(&bound)[..2], texts([MASK, "bob", ""])[..2]);

    let plain = redactor.statement("SELECT 1", false);
    assert_eq!(plain.error("at or near \"x\""), "at or near \"x\"");
    assert_eq!(plain.error("bad URI postgres://u:zqx@h"), "bad URI postgres://u:[redacted]@h");
}

#[test]
fn an_approval_leaves_without_the_secrets_of_either_text() {
    let mut request = request("bot", "UPDATE t SET token = 'zqx-new', a = $1 WHERE b = $2");
    request.parameters = vec![Some("zqx-bound".into()), Some("kept".into())];
    request.reasons = vec!["sets zqx-new for zqx-bound".into()];
    let original = Original {
        sql: "UPDATE t SET token = 'zqx-old', secret = $1 WHERE b = $2".into(),
        operation: request.operation.clone(),
        risk_level: request.risk_level,
        snapshot_id: None,
    };
    let pending = Approval::new(request, at(0), at(1)).unwrap();
    let mut approval =
        Approval { original: Some(original), note: Some("not zqx-old".into()), ..pending };
    let redacted = redactor().approval(&approval);
    (approval.request.fingerprint, approval.request.shape) = Default::default();
    let shown = |approval: &Approval| format!("{approval:?}");
    let secrets = ["zqx-new", "zqx-old", "zqx-bound"];
    let expected = secrets.iter().fold(shown(&approval), |text, secret| text.replace(secret, MASK));
    assert_eq!(shown(&redacted), expected);
}

#[test]
fn deep_and_long_text_needs_no_stack() {
    for piece in ["token = (", "CASE token = ", "INSERT (token) ", "'a' AS token ", "token="] {
        let statement = format!("SELECT {}; SELECT secret = 'zqx'", piece.repeat(10_000));
        assert!(sql(&statement).ends_with("secret = '[redacted]'"), "{piece}");
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::with_cases(3000) })]

    #[test]
    fn any_text_keeps_all_that_is_not_masked(
        text in r#"(password|token|://|\$\$|\$é\$|\$1|/\*|\*/|--|E'|U&'|DO | INSERT | VALUES | AS | IN | CASE | END |['"\\ \n:@=%;é(),\[\]{1]){0,24}"#,
        truncated in any::<bool>(),
    ) {
        let redactor = redactor();
        let redacted = redactor.statement(&text, truncated);
        let values = redacted.values.iter().chain(&[""]);
        let restored: String =
            redacted.sql.split(MASK).zip(values).flat_map(|(kept, value)| [kept, value]).collect();
        prop_assert_eq!(&restored, &text);
        prop_assert!(redacted.error(&text).len() <= 4 * text.len() + 2 * MASK.len());
    }
}
