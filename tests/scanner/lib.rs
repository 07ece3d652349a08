//! The lexer against Postgres's own scanner and parser, as libpg_query packages them.

#![cfg(test)]

mod compare;
#[path = "../support/sql.rs"]
mod sql;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use compare::{same_statements, same_tokens};

#[test]
#[ignore = "needs the corpus"]
fn the_corpus_scans_and_splits_alike() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/corpus/regress.jsonl");
    let corpus = std::fs::read_to_string(path).unwrap_or_else(|e| panic!("{path}: {e}"));
    let case = |line| serde_json::from_str::<serde_json::Value>(line).unwrap();
    let statements: Vec<_> =
        corpus.lines().map(|line| case(line)["sql"].as_str().unwrap().to_owned()).collect();
    let tokens: usize = statements.iter().map(|sql| same_tokens(sql).expect(sql)).sum();
    for batch in statements.chunks(7) {
        let message = batch.join("\n;");
        assert_eq!(same_statements(&message, true), Some(batch.len()), "{message}");
    }
    eprintln!("{} statements and {tokens} tokens agree", statements.len());
}

#[test]
fn keywords_are_reserved_no_more_than_in_postgres() {
    use pg_query::protobuf::{KeywordKind, Token};
    use sql::{Keyword, Kind};
    // Keywords that we treat as unreserved because their category differs between Postgres
    // versions.
    let mut loosened = Vec::new();
    for token in (Token::AbortP as i32..=Token::Zone as i32).filter_map(|n| Token::try_from(n).ok())
    {
        let name = token.as_str_name().to_lowercase();
        let word = name.strip_suffix("_p").unwrap_or(&name);
        let theirs = match pg_query::scan(word).unwrap().tokens[0].keyword_kind() {
            KeywordKind::NoKeyword => panic!("{word} is no keyword"),
            KeywordKind::UnreservedKeyword => Keyword::Unreserved,
            KeywordKind::ColNameKeyword => Keyword::ColumnName,
            KeywordKind::TypeFuncNameKeyword => Keyword::FunctionName,
            KeywordKind::ReservedKeyword => Keyword::Reserved,
        };
        let script = sql::Script::parse(word.as_bytes(), sql::Syntax::default()).unwrap();
        match script.statements[0].tokens().kind(0) {
            Kind::Word(Some(ours)) if ours == theirs => {}
            Kind::Word(Some(Keyword::Unreserved)) => loosened.push(word.to_owned()),
            ours => panic!("{word} is {ours:?}, not {theirs:?}"),
        }
    }
    let is_new = |word: &String| {
        word.starts_with("json") || ["merge_action", "system_user"].contains(&&**word)
    };
    assert!(loosened.iter().all(is_new), "{loosened:?}");
}

/// Compares generated texts, and checks that Postgres accepted enough of them to be a real test.
fn agree(texts: impl Strategy<Value = String>, compare: impl Fn(&str) -> Option<usize>) {
    let cases = std::env::var("PROPTEST_CASES").map_or(10_000, |cases| cases.parse().unwrap());
    let mut runner = TestRunner::deterministic();
    let texts = (0..cases).map(|_| texts.new_tree(&mut runner).unwrap().current());
    let accepted = texts.filter_map(|text| compare(&text)).count();
    assert!(accepted * 20 > cases, "Postgres accepted only {accepted} of {cases}");
    eprintln!("Postgres accepted {accepted} of {cases}");
}

/// Up to `most` of the pieces, which `¦` separates.
fn runs(pieces: &'static str, most: usize) -> impl Strategy<Value = String> {
    let pieces: Vec<_> = pieces.split('¦').collect();
    prop::collection::vec(select(pieces), 0..=most).prop_map(|run| run.concat())
}

const QUOTES: &str = "'¦'¦'¦''¦E'¦e'¦U&'¦u&\"¦N'¦b'¦X'¦\"¦\"¦\\¦\\'¦$$¦$a$¦$A$¦$¦$1¦\n¦\r¦ ¦\t¦\x0c¦\x0b¦--¦/**/¦;¦a¦0061¦ uescape '!'";

#[test]
fn quotes_scan_alike() {
    agree(runs(QUOTES, 10), same_tokens);
}

#[test]
fn comments_scan_alike() {
    agree(runs("/*¦/*¦*/¦*/¦*¦/¦--¦-¦\n¦\r¦ ¦'¦'a'¦\"¦$$¦;¦a¦+", 12), same_tokens);
}

#[test]
fn operators_scan_alike() {
    let pieces = "+¦+¦-¦-¦*¦/¦<¦>¦=¦~¦!¦@¦#¦%¦^¦&¦|¦`¦?¦:¦.¦,¦(¦]¦{¦\\¦$¦ ¦\n¦u¦1¦*/";
    agree(runs(pieces, 10), same_tokens);
}

#[test]
fn numbers_scan_alike() {
    agree(runs("0¦1¦9¦_¦.¦.¦e¦E¦+¦-¦0x¦0o¦0B¦f¦$¦ ¦ ¦''¦99999999999", 7), same_tokens);
}

#[test]
fn any_characters_scan_alike() {
    let odd = select(&['é', 'É', '表', '😀', '\u{a0}', '\u{2028}', '\u{feff}', '$', '\'', '"'][..]);
    let character = prop_oneof![4 => prop::char::range('\x01', '\x7f'), 2 => odd, 1 => prop::char::range('\u{80}', char::MAX)];
    agree(prop::collection::vec(character, 0..10).prop_map(String::from_iter), same_tokens);
}

#[test]
fn quoted_semicolons_split_alike_under_either_setting() {
    let pieces = "'¦''¦\\¦\\'¦\\\\¦;¦;SELECT ¦;SELECT '¦--¦\n¦'\n'¦/*¦*/¦$a$¦\"¦é¦ ";
    let quotes =
        [("'", "'"), ("E'", "'"), ("N'", "'"), ("$a$", "$a$"), ("\"a", "\""), ("/*", "*/")];
    for standard in [true, false] {
        let texts = (select(quotes.to_vec()), runs(pieces, 6))
            .prop_map(|((open, close), inside)| format!("SELECT {open}{inside}{close}"));
        agree(texts, |text| same_statements(text, standard));
    }
}

#[test]
fn bodies_split_alike() {
    let plain = "END¦BEGIN¦¦SELECT 1 end¦SELECT 1 AS case¦SELECT begin atomic FROM t¦\
        SELECT CASE WHEN a THEN 1 END¦SELECT t.end¦CREATE VIEW function AS SELECT begin atomic¦\
        CREATE FUNCTION begin(atomic begin) RETURNS begin RETURN begin¦CREATE TABLE rule (begin atomic)¦\
        CREATE FUNCTION f() RETURNS int RETURN (SELECT begin atomic)¦\
        CREATE FUNCTION f() RETURNS begin SET begin = atomic AS ''¦\
        CREATE RULE r AS ON INSERT TO t DO (NOTIFY a;; SELECT 1 end)¦CREATE SCHEMA s CREATE TABLE t ()";
    let heads = [
        "CREATE FUNCTION f() RETURNS int",
        "CREATE OR REPLACE PROCEDURE begin()",
        "CREATE FUNCTION atomic() RETURNS begin",
        "CREATE FUNCTION f() RETURNS SETOF s.begin LANGUAGE begin",
        "CREATE FUNCTION f() RETURNS TABLE (begin atomic) SET a.b TO begin",
    ];
    let plain = select(plain.split('¦').map(str::to_owned).collect::<Vec<_>>());
    let statement = plain.prop_recursive(3, 8, 3, move |inner| {
        (select(heads.to_vec()), prop::collection::vec(inner, 0..3)).prop_map(|(head, body)| {
            let body: String = body.into_iter().map(|statement| statement + ";").collect();
            format!("{head} BEGIN /**/ ATOMIC {body} END")
        })
    });
    let messages = prop::collection::vec(statement, 1..4).prop_map(|all| all.join(";"));
    agree(messages, |text| same_statements(text, true));
}

#[test]
fn the_table_of_commands_is_valid_sql() {
    for line in include_str!("../../src/risk/commands.txt").lines() {
        let (_, sql) = line.split_once(": ").unwrap();
        assert!(same_tokens(sql).is_some() && same_statements(sql, true) == Some(1), "{sql}");
    }
}
