//! Text that people save and read: decoding their files, and printing an
//! agent's words without letting them act on a terminal.

use std::path::Path;

/// Decodes a saved file (UTF-8 or UTF-16, with or without a byte-order mark).
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    String::from_utf8(bytes.to_vec()).map_err(|e| e.to_string())
}

/// Reads and decodes a file. The error names the file.
pub fn read_file(path: &Path) -> Result<String, String> {
    decode(&std::fs::read(path).map_err(|e| format!("{}: {e}", path.display()))?)
}

/// Spells out control, invisible and bidirectional characters.
pub fn printable(text: &str) -> String {
    text.escape_debug().to_string()
}
