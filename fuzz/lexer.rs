//! The lexer, with splitting and shapes. The first byte picks the settings; the rest is a message.

#![no_main]

#[path = "../tests/support/sql.rs"]
mod sql;

use sql::{Class, Encoding, Kind, LexError, Lexeme, Script, Syntax, lexemes};

const ENCODINGS: [&str; 8] = ["UTF8", "SJIS", "GBK", "GB18030", "BIG5", "UHC", "LATIN1", "JOHAB"];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&settings, text)) = data.split_first() else { return };
    let syntax = Syntax {
        encoding: Encoding::from_name(ENCODINGS[usize::from(settings & 7)]),
        standard_conforming_strings: settings & 8 == 0,
    };
    if let (Ok(text), true) = (str::from_utf8(text), syntax == Syntax::default()) {
        _ = sql::psql::read(text);
    }
    let script = Script::parse(text, syntax);
    conversion_changes_nothing(text, syntax, &script);
    match script {
        Ok(script) => {
            let mut tokens = lexemes(text, syntax).unwrap();
            only_space_is_between_tokens(text, &tokens);
            tokens.retain(|token| token.class != Class::Comment);
            every_token_is_in_one_statement(text, &tokens, &script);
            a_statement_reads_the_same_alone(text, syntax, &script);
            spacing_changes_nothing(text, syntax, &tokens, &script);
            literals_leave_the_shape_alone(text, syntax, &tokens);
            plain_text_needs_no_settings(text, &script);
        }
        Err(LexError::Invalid { offset, .. }) => assert!(offset <= text.len()),
        Err(LexError::Unsupported(_)) => {}
    }
});

/// Each statement's tokens.
fn reading(script: &Script) -> Vec<Vec<(Kind, &str)>> {
    let tokens = script.statements.iter().map(|statement| statement.tokens());
    tokens.map(|t| (0..t.len()).map(|at| (t.kind(at), t.value(at))).collect()).collect()
}

fn shape(text: &[u8], syntax: Syntax) -> Vec<u8> {
    let mut out = Vec::new();
    sql::shape(text, syntax, &mut out).unwrap();
    out
}

fn only_space_is_between_tokens(text: &[u8], tokens: &[Lexeme]) {
    let is_space = |gap: &[u8]| gap.iter().all(|byte| b" \t\n\x0b\x0c\r".contains(byte));
    let mut at = 0;
    for token in tokens {
        assert!(token.start < token.end && is_space(&text[at..token.start]));
        at = token.end;
    }
    assert!(is_space(&text[at..]));
}

fn every_token_is_in_one_statement(text: &[u8], mut tokens: &[Lexeme], script: &Script) {
    let semicolons =
        |tokens: &[Lexeme]| tokens.iter().take_while(|t| text[t.start..t.end] == *b";").count();
    for (index, statement) in script.statements.iter().enumerate() {
        assert!(index == 0 || semicolons(tokens) > 0);
        let (own, rest) = tokens[semicolons(tokens)..].split_at(statement.tokens().len());
        assert_eq!(statement.span, own[0].start..own[own.len() - 1].end);
        assert!(statement.tokens().is(0, "create") || own.iter().all(|t| text[t.start] != b';'));
        tokens = rest;
    }
    assert_eq!(semicolons(tokens), tokens.len());
}

/// The gate sends a message's statements to Postgres one at a time.
fn a_statement_reads_the_same_alone(text: &[u8], syntax: Syntax, script: &Script) {
    let mut canonical = Vec::new();
    for (statement, tokens) in script.statements.iter().zip(reading(script)) {
        let alone = Script::parse(&text[statement.span.clone()], syntax).unwrap();
        assert_eq!(reading(&alone), [tokens]);
        assert_eq!(alone.statements[0].control, statement.control);
        canonical.extend(alone.canonical());
    }
    assert_eq!(canonical, script.canonical());
}

fn spacing_changes_nothing(text: &[u8], syntax: Syntax, tokens: &[Lexeme], script: &Script) {
    let spelled: Vec<_> = tokens.iter().map(|token| &text[token.start..token.end]).collect();
    let spaced = spelled.join(&b"/*;'*/\n"[..]);
    let again = Script::parse(&spaced, syntax).unwrap();
    assert_eq!(reading(&again), reading(script));
    assert_eq!(again.canonical(), script.canonical());
    assert_eq!(shape(&spaced, syntax), shape(text, syntax));
}

/// A verdict is cached by shape, so any token but a literal must change it.
fn literals_leave_the_shape_alone(text: &[u8], syntax: Syntax, tokens: &[Lexeme]) {
    let mut spelled: Vec<&[u8]> = tokens
        .iter()
        .map(|token| match token.class {
            Class::String => b"';'",
            Class::EscapeString => &br"E'\''"[..],
            Class::UnicodeString => b"U&''",
            Class::DollarString => b"$$'$$",
            Class::Bits => b"B'0'",
            Class::Number => b"7",
            _ => &text[token.start..token.end],
        })
        .collect();
    let original = shape(text, syntax);
    assert_eq!(shape(&spelled.join(&b' '), syntax), original);
    if let Some(token) = spelled.get_mut(text.len() % tokens.len().max(1)) {
        *token = if *token == b"," { b";" } else { b"," };
        assert_ne!(shape(&spelled.join(&b' '), syntax), original);
    }
}

/// The relay forwards such text without waiting to learn the settings.
fn plain_text_needs_no_settings(text: &[u8], script: &Script) {
    if text.is_ascii() && !text.contains(&b'\\') {
        assert_eq!(reading(&Script::parse(text, Syntax::default()).unwrap()), reading(script));
    }
}

/// Postgres converts a message first, and scans it afterwards.
fn conversion_changes_nothing(text: &[u8], syntax: Syntax, script: &Result<Script, LexError>) {
    let decoded = syntax.encoding.decode(text);
    // encoding_rs takes 0x80 for a character of its own. Postgres has none that starts so.
    if text.contains(&0x80) || syntax.encoding.encode(&decoded).is_none_or(|again| *again != *text)
    {
        return;
    }
    let converted = Syntax { encoding: Encoding::UTF8, ..syntax };
    match (script, &Script::parse(decoded.as_bytes(), converted)) {
        (Ok(script), Ok(converted)) => assert_eq!(reading(script), reading(converted)),
        (Err(_), Err(_)) => {}
        differing => panic!("{differing:?}"),
    }
}
