//! Printing to standard output, and keeping passwords out of error messages.

use std::io::Write;

use anyhow::{Context, Result};

/// Masks the password of each URL. An error may quote a URL that was given to the wrong flag.
pub fn without_passwords(message: &str) -> String {
    let hide = |piece: &str| {
        let (before, rest) = piece.split_once("://")?;
        let (login, after) = rest.rsplit_once('@')?;
        let (user, password) = login.split_once(':')?;
        // Usage hints show where a password goes.
        (!password.eq_ignore_ascii_case("password"))
            .then(|| format!("{before}://{user}:***@{after}"))
    };
    let pieces = message.split_inclusive('\n').flat_map(by_url);
    pieces.map(|piece| hide(piece).unwrap_or_else(|| piece.into())).collect()
}

/// Cuts before each `://` that follows a URL's `@`. Up to there, anything may be password.
fn by_url(mut line: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let after = |from: usize, sign: &str| Some(from + line[from..].find(sign)?);
        let next = after(0, "://").and_then(|at| after(after(at, "@")?, "://"));
        let piece;
        (piece, line) = line.split_at(next.unwrap_or(line.len()));
        (!piece.is_empty()).then_some(piece)
    })
}

/// A reader that has seen enough, as `head` does, is not an error.
pub fn print(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(e) if e.kind() != std::io::ErrorKind::BrokenPipe => Err(e).context("cannot print"),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_url_of_a_line_loses_its_password_and_nothing_else() {
        let line = "pg://a@h:1/x is not pg://b:p ://@w@h:2/y or pg://c:q@h/z";
        let hidden = "pg://a@h:1/x is not pg://b:***@h:2/y or pg://c:***@h/z";
        assert_eq!(super::without_passwords(line), hidden);
    }
}
