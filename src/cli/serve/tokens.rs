//! Parsing the tokens file, for `serve` and for the commands that must read it the same way.

use crate::policy::Tokens;
use crate::upstream::Upstream;

/// What a missing default tokens file is read as.
pub const NO_TOKENS: &str = r#"{"tokens": []}"#;

/// Reads a tokens file as `serve` does.
pub fn parse(file: &str, text: &str) -> Result<Tokens, String> {
    Tokens::parse(file, text, |url| Upstream::parse(url).map(drop))
}
