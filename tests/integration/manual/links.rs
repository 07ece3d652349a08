//! Checks the relative links in the READMEs and in docs/.

use std::path::Path;

use super::{in_repository, pages_in};

/// A page's text without its code blocks.
fn prose(page: &Path) -> String {
    std::fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

fn link_targets(page: &Path) -> Vec<String> {
    let without_code: String = prose(page).split('`').step_by(2).collect();
    let targets = without_code.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    targets.filter(|target| !target.contains("://")).map(str::to_owned).collect()
}

/// Whether one of the page's headings has this anchor, as GitHub spells anchors.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    prose(page).lines().filter(|line| line.starts_with('#')).any(|line| {
        let mut heading = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        heading.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
        heading == anchor
    })
}

#[test]
fn every_relative_link_leads_to_a_file_and_a_heading() {
    let mut pages = pages_in(&in_repository("docs"));
    pages.extend(["README.md", "sdk/node/README.md", "sdk/python/README.md"].map(in_repository));

    let mut broken = Vec::new();
    for page in &pages {
        for target in link_targets(page) {
            let (path, anchor) = target.split_once('#').unwrap_or((&target, ""));
            let file = if path.is_empty() { page.clone() } else { page.with_file_name(path) };
            if !(file.exists() && (anchor.is_empty() || has_anchor(&file, anchor))) {
                broken.push(format!("{}: {target}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let linked: Vec<_> =
        link_targets(&in_repository("README.md")).into_iter().map(in_repository).collect();
    let mut missing = pages_in(&in_repository("docs"));
    missing.retain(|page| !linked.contains(page));
    assert!(missing.is_empty(), "{missing:#?}");
}
