//! The commands in the guides work as typed, and the reference matches the code.

mod commands;
mod guides;
mod links;
mod routes;

use std::path::{Path, PathBuf};

/// Set this variable to rewrite the generated pages.
const UPDATE: &str = "UPDATE_DOCS";

fn in_repository(path: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The Markdown files under a folder, sorted by path.
fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let mut pages = Vec::new();
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            pages.extend(pages_in(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(path);
        }
    }
    pages.sort();
    pages
}

/// Checks that `generated` is the part of the page after its marker. The part before the marker
/// is written by hand.
#[track_caller]
fn assert_generated(page: &str, generated: &str) {
    let marker = format!("<!-- The rest is generated: {UPDATE}=1 scripts/test manual -->\n");
    let text = std::fs::read_to_string(in_repository(page)).unwrap();
    let (introduction, rest) = text.split_once(&marker).expect("the page has lost its marker");
    if std::env::var_os(UPDATE).is_some() {
        std::fs::write(in_repository(page), format!("{introduction}{marker}{generated}")).unwrap();
    } else {
        assert!(rest == generated, "{page} is stale; run this test with {UPDATE}=1 to rewrite it");
    }
}

/// The words as inline code, with commas between them.
fn code_list(words: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    words.into_iter().map(|word| format!("`{word}`")).collect::<Vec<_>>().join(", ")
}
