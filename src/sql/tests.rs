use proptest::prelude::*;
use tokio_postgres::SimpleQueryMessage;

use super::*;

fn parse(sql: &str) -> Script {
    Script::parse(sql.as_bytes(), Syntax::default()).unwrap()
}

fn values(text: &[u8], syntax: Syntax) -> String {
    let script = Script::parse(text, syntax).unwrap();
    let tokens = script.statements[0].tokens();
    (0..tokens.len()).map(|at| tokens.value(at)).collect::<Vec<_>>().join(" ")
}

fn shape_of(sql: &str) -> Vec<u8> {
    let mut out = vec![1];
    shape(sql.as_bytes(), Syntax::default(), &mut out).unwrap();
    out
}

#[test]
fn tokens_end_where_postgres_ends_them() {
    for (sql, expected) in [
        (
            "a=-1 b@-2 c+-+d *--x\n/ </**/> a::b x:=y",
            "a = - 1 b @- 2 c + - + d * / < > a :: b x := y",
        ),
        ("1.5e+3 .5 1..2 1. 0x1F 1_000.0_1 $1a", "1.5e+3 .5 1 .. 2 1. 0x1F 1_000.0_1 $1 a"),
        (r"1e'\'' 0b1$a$ 1_x 1e+", "1 ' 0 b1$a$ 1 _x 1 e +"),
        ("A$b$ $x$ $y$ $x$ $$;$$", "a$b$  $y$  ;"),
        ("'a' -- c\n 'b' 'c' /**/\n'd'", "ab c d"),
        ("b'1''0' \"A\"\"b\"\n\"c\"", "b'1' 0 A\"b c"),
        (r#"U&"\0061\+000062\\" u&'!D83D!DE00' /**/ UESCAPE $$!$$ u & 'x'"#, r"ab\ 😀 u & x"),
        ("/* /* */ ; */ a --;\r b", "a b"),
    ] {
        assert_eq!(values(sql.as_bytes(), Syntax::default()), expected, "{sql}");
    }
}

#[test]
fn a_long_name_is_cut_between_characters() {
    assert_eq!(values("A".repeat(70).as_bytes(), Syntax::default()), "a".repeat(63));
    assert_eq!(values("é".repeat(40).as_bytes(), Syntax::default()), "é".repeat(31));
}

#[test]
fn unfinished_text_is_invalid_where_it_starts() {
    for sql in ["a 'b", "a \"b", "a \"\"", "a /* /* */", "a $x$ $y$"] {
        let error = Script::parse(sql.as_bytes(), Syntax::default()).unwrap_err();
        assert!(matches!(error, LexError::Invalid { offset: 2, .. }), "{sql}: {error:?}");
    }
}

#[test]
fn a_wide_character_that_ends_in_a_backslash_escapes_nothing() {
    let under = |name| Syntax { encoding: Encoding::from_name(name), ..Syntax::default() };
    let text = b"E'\x95\\' x";
    assert_eq!(values(text, under("SJIS")), "表 x");
    assert!(matches!(Script::parse(text, under("LATIN1")), Err(LexError::Invalid { .. })));
    assert!(matches!(Script::parse(text, under("JOHAB")), Err(LexError::Unsupported(_))));
    assert_eq!(values(b"caf\xe9", under("LATIN1")), "café");
    assert_eq!(Encoding::from_name("LATIN1").encode("é").unwrap(), &b"\xe9"[..]);
    assert_eq!(Encoding::from_name("LATIN1").encode("€"), None);
    assert_eq!(Encoding::from_name("SJIS").encode("¥"), None);
}

#[test]
fn a_shape_ignores_only_literals_comments_space_and_case() {
    assert_eq!(shape_of("SELECT a, 1, 'x'"), shape_of("select/**/A,2.5,'y'\n'z' -- c"));
    for (a, b) in [
        ("a b", "ab"),
        ("\"a\"", "\"A\""),
        ("1", "'1'"),
        ("$1", "$2"),
        ("< =", "<="),
        ("U&\"a!0062\" UESCAPE '!'", "U&\"a!0062\" UESCAPE '?'"),
    ] {
        assert_ne!(shape_of(a), shape_of(b), "{a}");
    }
}

#[test]
fn the_same_statement_is_the_same_tokens_and_values() {
    let canonical = |sql| parse(sql).canonical();
    let plain = canonical("DELETE FROM t WHERE a = 'x'");
    assert_eq!(plain, canonical("SET pghold.token = 'i'; /* c */ delete  from T where a='x';"));
    assert_ne!(plain, canonical("DELETE FROM t WHERE a = 'X'"));
    assert_ne!(canonical("a; b"), canonical("a b"));

    let under = |text: &[u8], syntax| Script::parse(text, syntax).unwrap().canonical();
    let escapes = Syntax { standard_conforming_strings: false, ..Syntax::default() };
    assert_ne!(under(br"'\n'", escapes), under(br"'\n'", Syntax::default()));
    assert_ne!(under(b"'\xe8'", Syntax::default()), under(b"'\xe9'", Syntax::default()));
}

#[test]
fn approval_tokens_come_from_comments_around_statements() {
    let sql = "/* pghold snapshot_id=snap_1 */ SELECT /* pghold approval_id=no */ \
               '/* pghold approval_id=no */' /*pghold approval_id=appr_2,appr_3*/; /* snapshot_id=no */";
    assert_eq!(parse(sql).comment_tokens, ["snap_1", "appr_2", "appr_3"]);
}

#[test]
fn control_follows_every_spelling() {
    let set = |name: &str, value: Option<&str>| Control::Set {
        name: name.into(),
        value: value.map(Into::into),
    };
    for (sql, expected) in [
        ("START TRANSACTION", Control::Begin),
        ("END WORK AND CHAIN", Control::Commit { chain: true }),
        ("ABORT AND NO CHAIN", Control::Rollback { chain: false }),
        ("COMMIT PREPARED 'x'", Control::None),
        ("ROLLBACK WORK TO savepoint", Control::RollbackTo("savepoint".into())),
        ("RELEASE SAVEPOINT \"A\"", Control::Release("A".into())),
        ("PREPARE TRANSACTION 'x'", Control::PrepareTransaction),
        ("PREPARE transaction AS SELECT", Control::Prepare("transaction".into())),
        ("DEALLOCATE PREPARE ALL", Control::Deallocate(None)),
        ("DEALLOCATE \"all\"", Control::Deallocate(Some("all".into()))),
        ("SET LOCAL \"PgHold\".token TO 'a', B", set("pghold.token", Some("a,b"))),
        ("SET local = -1", set("local", Some("-1"))),
        ("SET NAMES 'LATIN1'", set("client_encoding", Some("LATIN1"))),
        ("SET SCHEMA 's'", set("search_path", Some("s"))),
        ("SET TIME ZONE DEFAULT", set("timezone", None)),
        ("SET TRANSACTION READ ONLY", Control::None),
        ("RESET ALL", set("all", None)),
        ("COPY t (a) FROM STDOUT", Control::CopyIn),
        ("COPY (SELECT FROM stdin) TO STDOUT", Control::None),
    ] {
        assert_eq!(parse(sql).statements[0].control, expected, "{sql}");
    }
}

#[test]
fn a_tree_takes_every_token_or_is_refused() {
    let has_tree = |sql| tree::statement(parse(sql).statements[0].tokens()).is_some();
    assert!(has_tree("SELECT top, a->>'k' FROM ONLY t qualify WHERE b = $1"));
    assert!(!has_tree("SELECT 1 END x"));
}

#[tokio::test]
async fn postgres_completes_exactly_the_statements_that_we_find() {
    let database = crate::test_postgres::shared().database("CREATE TABLE t (begin int)");
    let client = database.connect("owner").await;
    for sql in [
        ";; SELECT 1 END; DELETE FROM t;;",
        r"SELECT E'a\''; DELETE/**/FROM t",
        "SELECT begin atomic FROM t; DELETE FROM t; END",
        "CREATE VIEW function AS SELECT begin atomic FROM t; DELETE FROM t; END",
        "CREATE FUNCTION a() RETURNS void BEGIN ATOMIC END; DELETE FROM t",
        "CREATE FUNCTION b() RETURNS int BEGIN ATOMIC SELECT 1 case;; END; DELETE FROM t; END",
        "CREATE OR REPLACE PROCEDURE c() BEGIN ATOMIC SELECT 1 end; SELECT begin atomic FROM t; END; SELECT",
        "CREATE FUNCTION begin(begin int) RETURNS int RETURN begin; DELETE FROM t",
        "CREATE OR REPLACE RULE r AS ON INSERT TO t DO (NOTIFY a;; NOTIFY b); DELETE FROM t",
    ] {
        let replies = client.simple_query(sql).await.unwrap();
        let completed =
            replies.iter().filter(|r| matches!(r, SimpleQueryMessage::CommandComplete(_)));
        assert_eq!(parse(sql).statements.len(), completed.count(), "{sql}");
    }
}

const PIECES: [&str; 30] = [
    "'", "'", "''", "E'", "U&'", "N'", "b'", "\\", "\\'", "\"", "$$", "$a$", "--", "/*", "*/",
    "\n", "\r", " ", ";", ";SELECT ", ";SELECT ", "'\n'", "a", "1", "é", "\\0061", "\\x41", "||",
    "-", ",",
];

/// For random quoting and comments that Postgres accepts, we must find the same statements and the
/// same string values.
#[tokio::test]
async fn postgres_reads_generated_text_as_we_do() {
    use proptest::strategy::ValueTree;
    let database = crate::test_postgres::shared().database("");
    let client = database.connect("owner").await;
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    let pieces = prop::collection::vec(prop::sample::select(&PIECES[..]), 0..6);
    let wrappers = [("'", "'"), ("E'", "'"), ("U&'", "'"), ("$a$", "$a$"), ("1/*", "*/"), ("", "")];
    let texts = (prop::sample::select(wrappers.to_vec()), pieces);
    let mut accepted = 0;
    for (setting, standard_conforming_strings) in [("on", true), ("off", false)] {
        // Postgres 19 no longer has `off`.
        if client
            .batch_execute(&format!("SET standard_conforming_strings = {setting}"))
            .await
            .is_err()
        {
            continue;
        }
        let syntax = Syntax { standard_conforming_strings, ..Syntax::default() };
        for _ in 0..3000 {
            let ((open, close), pieces) = texts.new_tree(&mut runner).unwrap().current();
            let sql = format!("SELECT {open}{}{close}", pieces.concat());
            let ours = Script::parse(sql.as_bytes(), syntax);
            let Ok(replies) = client.simple_query(&sql).await else { continue };
            let statements = ours.unwrap_or_else(|e| panic!("{sql:?}: {e}")).statements;
            let rows = replies.iter().filter_map(|reply| match reply {
                SimpleQueryMessage::Row(row) => Some(row),
                _ => None,
            });
            assert_eq!(statements.len(), rows.clone().count(), "{sql:?}");
            for (statement, row) in statements.iter().zip(rows) {
                let tokens = statement.tokens();
                if tokens.len() == 2 && tokens.kind(1) == Kind::String {
                    assert_eq!(Some(tokens.value(1)), row.get(0), "{sql:?}");
                }
            }
            accepted += 1;
        }
    }
    assert!(accepted > 1000, "{accepted}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_statement_reads_the_same_alone_as_in_its_message(
        pieces in prop::collection::vec(prop_oneof![
            4 => prop::sample::select(&PIECES[..]).prop_map(|piece| piece.as_bytes().to_vec()),
            1 => any::<u8>().prop_map(|byte| vec![byte]),
        ], 0..12),
        encoding in prop::sample::select(&["UTF8", "SJIS", "GB18030", "LATIN1"][..]),
        standard_conforming_strings: bool,
    ) {
        let syntax = Syntax { standard_conforming_strings, encoding: Encoding::from_name(encoding) };
        let text = pieces.concat();
        let _ = psql::read(&String::from_utf8_lossy(&text));
        let Ok(script) = Script::parse(&text, syntax) else { return Ok(()) };
        let alone = |s: &Statement| Script::parse(&text[s.span.clone()], syntax).unwrap().canonical();
        prop_assert_eq!(script.canonical(), script.statements.iter().flat_map(alone).collect::<Vec<_>>());
    }
}
