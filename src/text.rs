//! Text for people: decoding the files that they save, and printing an agent's text so that it
//! cannot control their terminal.

use std::fmt::Write;
use std::path::Path;

/// Decodes a file saved as UTF-8 or UTF-16, with or without a byte-order mark. Anything else is an
/// error, because a code page cannot be identified from the bytes.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            Err("the text is UTF-32; save it as UTF-8".into())
        }
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // Without a byte-order mark, UTF-16 is recognized by the zero byte in its first character.
        [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        _ => utf8(bytes),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    std::str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let good = String::from_utf8_lossy(&bytes[..error.valid_up_to()]);
        undecodable(&good, "UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| undecodable(&text, "UTF-16"))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(undecodable(&text, "UTF-16")) }
}

fn undecodable(before: &str, encoding: &str) -> String {
    let (line, column) = position(before, before.len());
    format!("line {line}, column {column} is not valid {encoding}; save the text as UTF-8")
}

/// Reads and decodes a file. The error names the file.
pub fn read_file(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|e| e.to_string());
    bytes.and_then(|bytes| decode(&bytes)).map_err(|e| format!("{}: {e}", path.display()))
}

/// The line and column of a byte offset, both from 1, as an editor counts them.
pub fn position(text: &str, offset: usize) -> (usize, usize) {
    let before = text.char_indices().take_while(|&(at, _)| at < offset);
    before.fold((1, 1), |(line, column), (_, c)| match c {
        '\n' => (line + 1, 1),
        _ => (line, column + 1),
    })
}

/// Escapes control, invisible and bidirectional characters. The result is one line; tabs are kept.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\t' | ' '..='~' => out.push(c),
            // Writing to a String cannot fail.
            _ if is_hidden(c) => _ = write!(out, "{}", c.escape_unicode()),
            _ => out.push(c),
        }
    }
    out
}

fn is_hidden(c: char) -> bool {
    // `escape_debug` escapes controls, format characters and unusual spaces. The leading `a` stops
    // it from escaping combining marks too.
    let unprintable = format!("a{c}").escape_debug().count() > 2;
    // Letters and marks that draw nothing: fillers, joiners and variation selectors.
    let blank = matches!(c,
        '\u{34F}' | '\u{115F}' | '\u{1160}' | '\u{17B4}' | '\u{17B5}' | '\u{180B}'..='\u{180F}'
        | '\u{2800}' | '\u{3164}' | '\u{FE00}'..='\u{FE0F}' | '\u{FFA0}' | '\u{E0100}'..='\u{E01EF}');
    unprintable || blank
}

/// The choice that `typed` is most likely a typo for.
pub fn nearest<'a>(typed: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let likeness = |choice: &str| {
        let choice = choice.to_lowercase();
        let edits = strsim::normalized_damerau_levenshtein(&typed, &choice);
        // An abbreviation is many edits away, but is still a good match.
        if typed.len() > 3 && choice.contains(&typed) { edits.max(0.6) } else { edits }
    };
    let scored = choices.into_iter().map(|choice| (likeness(choice), choice));
    scored.filter(|&(score, _)| score >= 0.5).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, c)| c)
}

/// Quotes a word for a shell, if it needs quoting.
pub fn shell_word(word: &str) -> String {
    if !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "/._-:@%=+,".contains(c)) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_the_same() {
        let text = "{\"café\": \"🐘\"}\r\n";
        for marked in [text.to_owned(), format!("\u{FEFF}{text}")] {
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn other_bytes_are_refused_with_their_place() {
        assert!(decode(b"a\ncaf\xE9").unwrap_err().starts_with("line 2, column 4"));
        assert!(decode(b"\xFF\xFEa\0b").unwrap_err().contains("UTF-16"));
        assert!(decode(b"\xFF\xFEa\0\0\xD8").unwrap_err().contains("UTF-16"));
    }

    #[test]
    fn what_cannot_be_seen_is_spelled_out_and_the_rest_is_kept() {
        assert_eq!(
            printable("a\x1b[2J\r\n\u{9b}\u{202E}\u{200B}\u{A0}\u{3164}\u{E0041}"),
            r"a\u{1b}[2J\r\n\u{9b}\u{202e}\u{200b}\u{a0}\u{3164}\u{e0041}"
        );
        let ordinary = "'it''s' \"é\" e\u{301} \\d\t日本語 हिन्दी 🐘";
        assert_eq!(printable(ordinary), ordinary);
    }
}
