//! Checks client encodings against a real server. Postgres converts a message before lexing it, and
//! `convert_from` performs the same conversion.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::{Encoding, Kind, Script, Syntax};

/// The encodings in which a byte of a multibyte character can look like ASCII.
const OVERLAPPING: [&str; 5] = ["SJIS", "GBK", "GB18030", "BIG5", "UHC"];

const CONVERTED: &str = "CREATE FUNCTION converted(sent bytea, encoding text) RETURNS text AS $$
    BEGIN RETURN convert_from(sent, encoding); EXCEPTION WHEN OTHERS THEN RETURN NULL; END
    $$ LANGUAGE plpgsql";

/// The texts that are valid in the encoding, each with the server's conversion of it.
async fn convert(client: &Client, texts: &[Vec<u8>], encoding: &str) -> Vec<(Vec<u8>, String)> {
    let sql = "SELECT sent, converted(sent, $2) FROM unnest($1::bytea[]) sent";
    let rows = client.query(sql, &[&texts, &encoding]).await.unwrap();
    rows.iter().filter_map(|row| Some((row.get(0), row.get::<_, Option<_>>(1)?))).collect()
}

fn ascii(text: &[u8]) -> Vec<u8> {
    text.iter().copied().filter(u8::is_ascii).collect()
}

#[tokio::test]
async fn a_byte_is_ascii_to_us_only_where_it_is_to_postgres() {
    let database = crate::test_postgres::shared().database(CONVERTED);
    let client = database.connect("owner").await;
    let names = "SELECT pg_encoding_to_char(n)::text FROM generate_series(0, 41) n";
    let mut compared = 0;
    for row in client.query(names, &[]).await.unwrap() {
        let name: &str = row.get(0);
        let tails = match OVERLAPPING.contains(&name) {
            true => (1..=0xff).collect(),
            false => b"'\\\xa1".to_vec(),
        };
        let pairs = (0x80..=0xff).flat_map(|a| tails.iter().map(move |&b| vec![a, b, b'\\']));
        let longer = [b"\x81\x30\x81\x30\\".to_vec(), b"\x8f\xb0\xa1\\".to_vec()];
        for (sent, theirs) in convert(&client, &Vec::from_iter(pairs.chain(longer)), name).await {
            let Some(masked) = Encoding::from_name(name).mask(&sent) else {
                assert!(!OVERLAPPING.contains(&name), "{name}: {sent:x?} is refused");
                continue;
            };
            assert_eq!(ascii(&masked), ascii(theirs.as_bytes()), "{name}: {sent:x?}");
            compared += 1;
        }
    }
    assert!(compared > 80_000, "{compared}");
}

#[tokio::test]
async fn postgres_reads_wide_characters_among_quotes_as_we_do() {
    let database = crate::test_postgres::shared().database(CONVERTED);
    let client = database.connect("owner").await;
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    // `\xe0\\` and `\xe0\xdc` differ only in the bit that masking sets.
    let pieces =
        b"\xe0\\,\xe0\\,\xe0\xdc,\xe0|,\xb1,\x81\x30\x81\x30,\\,',\\',;SELECT ',$\xe0\xdc$,--";
    let pieces: Vec<_> = pieces.split(|&byte| byte == b',').collect();
    let quotes: Vec<(&[u8], &[u8])> =
        vec![(b"'", b"'"), (b"E'", b"'"), (b"$\xe0\\$", b"$\xe0\\$"), (b"1 a", b"")];
    let texts =
        (prop::sample::select(quotes), prop::collection::vec(prop::sample::select(pieces), 0..5))
            .prop_map(|((open, close), inside)| {
                [b"SELECT ", open, &inside.concat(), close].concat()
            });
    let mut compared = 0;
    for standard in [true, false] {
        // Postgres 19 no longer has `off`.
        let set = format!("SET standard_conforming_strings = {standard}");
        if client.batch_execute(&set).await.is_err() {
            continue;
        }
        for name in OVERLAPPING.into_iter().chain(["LATIN1", "EUC_JP"]) {
            let syntax = Syntax {
                standard_conforming_strings: standard,
                encoding: Encoding::from_name(name),
            };
            let batch: Vec<_> =
                (0..300).map(|_| texts.new_tree(&mut runner).unwrap().current()).collect();
            for (sent, sql) in convert(&client, &batch, name).await {
                let Ok(replies) = client.simple_query(&sql).await else { continue };
                let statements = match Script::parse(&sent, syntax) {
                    Ok(script) => script.statements,
                    Err(super::LexError::Unsupported(_)) if sql.matches('$').count() > 4 => {
                        continue;
                    }
                    Err(error) => panic!("{name}: {sql:?}: {error}"),
                };
                let rows = replies.iter().filter_map(|reply| match reply {
                    SimpleQueryMessage::Row(row) => Some(row),
                    _ => None,
                });
                assert_eq!(statements.len(), rows.clone().count(), "{name}: {sql:?}");
                for (tokens, row) in statements.iter().map(|s| s.tokens()).zip(rows) {
                    if tokens.len() == 2 && tokens.kind(1) == Kind::String {
                        assert_eq!(Some(tokens.value(1)), row.get(0), "{name}: {sql:?}");
                    }
                }
                compared += 1;
            }
        }
    }
    assert!(compared > 500, "{compared}");
}

#[test]
fn a_dollar_quote_does_not_end_at_a_tag_that_only_looks_like_its_own() {
    let syntax = Syntax { encoding: Encoding::from_name("SJIS"), ..Syntax::default() };
    let text = b"SELECT $\x95\\$ $\x95\xdc$ -- $\x95\\$; DELETE FROM t";
    assert!(matches!(Script::parse(text, syntax), Err(super::LexError::Unsupported(_))));
}
