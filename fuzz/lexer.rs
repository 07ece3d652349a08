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
            let mut lexed = lexemes(text, syntax).unwrap();
            only_space_is_between_lexemes(text, &lexed);
            lexed.retain(|lexeme| lexeme.class != Class::Comment);
            every_lexeme_is_in_one_statement(text, &lexed, &script);
            a_statement_reads_the_same_alone(text, syntax, &script);
            spacing_changes_nothing(text, syntax, &lexed, &script);
            literals_leave_the_shape_alone(text, syntax, &lexed);
            plain_text_needs_no_settings(text, &script);
        }
        Err(LexError::Invalid { offset, .. }) => assert!(offset <= text.len()),
        Err(LexError::Unsupported(_)) => {}
    }
});

/// Each statement's lexemes.
fn lexemes_by_statement(script: &Script) -> Vec<Vec<(Kind, &str)>> {
    let lexed = script.statements.iter().map(|statement| statement.tokens());
    lexed.map(|t| (0..t.len()).map(|at| (t.kind(at), t.value(at))).collect()).collect()
}

fn shape(text: &[u8], syntax: Syntax) -> Vec<u8> {
    let mut out = Vec::new();
    sql::shape(text, syntax, &mut out).unwrap();
    out
}

fn only_space_is_between_lexemes(text: &[u8], lexed: &[Lexeme]) {
    let is_space = |gap: &[u8]| gap.iter().all(|byte| b" \t\n\x0b\x0c\r".contains(byte));
    let mut at = 0;
    for lexeme in lexed {
        assert!(lexeme.start < lexeme.end && is_space(&text[at..lexeme.start]));
        at = lexeme.end;
    }
    assert!(is_space(&text[at..]));
}

fn every_lexeme_is_in_one_statement(text: &[u8], mut lexed: &[Lexeme], script: &Script) {
    let semicolons =
        |lexed: &[Lexeme]| lexed.iter().take_while(|t| text[t.start..t.end] == *b";").count();
    for (index, statement) in script.statements.iter().enumerate() {
        assert!(index == 0 || semicolons(lexed) > 0);
        let (own, rest) = lexed[semicolons(lexed)..].split_at(statement.tokens().len());
        assert_eq!(statement.span, own[0].start..own[own.len() - 1].end);
        assert!(statement.tokens().is(0, "create") || own.iter().all(|t| text[t.start] != b';'));
        lexed = rest;
    }
    assert_eq!(semicolons(lexed), lexed.len());
}

/// The gate sends a message's statements to Postgres one at a time.
fn a_statement_reads_the_same_alone(text: &[u8], syntax: Syntax, script: &Script) {
    let mut canonical = Vec::new();
    for (statement, lexed) in script.statements.iter().zip(lexemes_by_statement(script)) {
        let alone = Script::parse(&text[statement.span.clone()], syntax).unwrap();
        assert_eq!(lexemes_by_statement(&alone), [lexed]);
        assert_eq!(alone.statements[0].control, statement.control);
        canonical.extend(alone.canonical());
    }
    assert_eq!(canonical, script.canonical());
}

fn spacing_changes_nothing(text: &[u8], syntax: Syntax, lexed: &[Lexeme], script: &Script) {
    let spelled: Vec<_> = lexed.iter().map(|lexeme| &text[lexeme.start..lexeme.end]).collect();
    let spaced = spelled.join(&b"/*;'*/\n"[..]);
    let again = Script::parse(&spaced, syntax).unwrap();
    assert_eq!(lexemes_by_statement(&again), lexemes_by_statement(script));
    assert_eq!(again.canonical(), script.canonical());
    assert_eq!(shape(&spaced, syntax), shape(text, syntax));
}

/// Assessments are cached by shape, so changing any lexeme but a literal must change the shape.
fn literals_leave_the_shape_alone(text: &[u8], syntax: Syntax, lexed: &[Lexeme]) {
    let mut spelled: Vec<&[u8]> = lexed
        .iter()
        .map(|lexeme| match lexeme.class {
            Class::String => b"';'",
            Class::EscapeString => &br"E'\''"[..],
            Class::UnicodeString => b"U&''",
            Class::DollarString => b"$$'$$",
            Class::Bits => b"B'0'",
            Class::Number => b"7",
            _ => &text[lexeme.start..lexeme.end],
        })
        .collect();
    let original = shape(text, syntax);
    assert_eq!(shape(&spelled.join(&b' '), syntax), original);
    if let Some(lexeme) = spelled.get_mut(text.len() % lexed.len().max(1)) {
        *lexeme = if *lexeme == b"," { b";" } else { b"," };
        assert_ne!(shape(&spelled.join(&b' '), syntax), original);
    }
}

/// The relay forwards such text without waiting to learn the settings.
fn plain_text_needs_no_settings(text: &[u8], script: &Script) {
    if text.is_ascii() && !text.contains(&b'\\') {
        assert_eq!(
            lexemes_by_statement(&Script::parse(text, Syntax::default()).unwrap()),
            lexemes_by_statement(script)
        );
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
        (Ok(script), Ok(converted)) => {
            assert_eq!(lexemes_by_statement(script), lexemes_by_statement(converted))
        }
        (Err(_), Err(_)) => {}
        differing => panic!("{differing:?}"),
    }
}
