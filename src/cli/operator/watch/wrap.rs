//! Breaks text into lines that fit, losing none of it.

use ratatui::text::Span;

use crate::cli::operator::output::render::GUTTER;

/// A line that continues is indented, and keeps its gutter, so that an agent cannot place its own
/// words where pghold's start.
pub fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for line in text.lines() {
        let indent = if line.starts_with(GUTTER) { GUTTER } else { "  " };
        let (first, mut rest) = line.split_at(break_at(line, width));
        lines.push(first.to_owned());
        while !rest.is_empty() {
            let (next, after) = rest.split_at(break_at(rest, width.saturating_sub(indent.len())));
            lines.push(format!("{indent}{next}"));
            rest = after;
        }
    }
    lines
}

/// The start of a line, marked if there is more.
pub fn shorten(line: String, width: usize) -> String {
    if break_at(&line, width) == line.len() {
        return line;
    }
    format!("{}...", &line[..break_at(&line, width.saturating_sub(3))])
}

/// The byte offset at which to break: after a space if one is near the edge, and always after at
/// least one character.
fn break_at(line: &str, width: usize) -> usize {
    let (mut used, mut after_space) = (0, None);
    for (at, c) in line.char_indices() {
        // Terminals differ on marks that combine. Counting each can only break a line early.
        used +=
            if c.is_ascii() { 1 } else { Span::raw(&line[at..][..c.len_utf8()]).width().max(1) };
        if used > width && at > 0 {
            return after_space.unwrap_or(at);
        }
        if c == ' ' && used > width / 2 {
            after_space = Some(at + 1);
        }
    }
    line.len()
}
