//! Postgres's keywords, in its four categories of how reserved they are.

use std::sync::LazyLock;

use foldhash::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keyword {
    /// May name anything.
    Unreserved,
    /// May name a column or a table, but not a function.
    ColumnName,
    /// May name a function or a type, but not a column or a table.
    FunctionName,
    Reserved,
}

impl Keyword {
    /// `word` is in lower case.
    pub(super) fn of(word: &str) -> Option<Self> {
        static ALL: LazyLock<HashMap<&str, Keyword>> = LazyLock::new(|| {
            let category = |section| match section {
                "reserved" => Keyword::Reserved,
                "function name" => Keyword::FunctionName,
                "column name" => Keyword::ColumnName,
                _ => Keyword::Unreserved,
            };
            sections(include_str!("keywords.txt")).map(|(s, word)| (word, category(s))).collect()
        });
        ALL.get(word).copied()
    }
}

/// Parses a word list into `(section, word)` pairs. A `[section]` line starts a section, and `# `
/// starts a comment line.
pub fn sections(list: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut section = "";
    list.lines().filter(|line| !line.starts_with("# ")).flat_map(move |line| {
        let header = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        section = header.unwrap_or(section);
        let words = if header.is_some() { "" } else { line };
        words.split_ascii_whitespace().map(move |word| (section, word))
    })
}
