//! The settings in a startup message, with those inside its `options`.

use std::collections::BTreeMap;

use crate::wire::protocol::frame::Violation;

/// Every setting that Postgres will apply. One-letter switches other than `-c` are refused, since
/// each changes some setting under another name.
pub fn settings(parameters: &BTreeMap<String, String>) -> Result<Vec<(String, String)>, Violation> {
    let own = |name: &str| matches!(name, "user" | "database" | "options");
    let mut settings: Vec<_> = parameters
        .iter()
        .filter(|(name, _)| !own(name))
        .map(|(n, v)| (n.clone(), v.clone()))
        .collect();
    let mut words = words(parameters.get("options").map_or("", String::as_str)).into_iter();
    while let Some(word) = words.next() {
        let setting = match word.as_str() {
            "-c" => words.next(),
            word => word.strip_prefix("--").or(word.strip_prefix("-c")).map(String::from),
        };
        let (name, value) = setting
            .as_deref()
            .and_then(|setting| setting.split_once('='))
            .ok_or_else(|| Violation {
                code: "42601",
                message: "pghold takes startup options only as -c name=value or --name=value"
                    .into(),
            })?;
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}

/// Splits as Postgres does: at white space, unless a backslash comes first.
fn words(options: &str) -> Vec<String> {
    let (mut words, mut word, mut characters) = (Vec::new(), None::<String>, options.chars());
    while let Some(character) = characters.next() {
        match character {
            ' ' | '\t'..='\r' => words.extend(word.take()),
            '\\' => word.get_or_insert_default().extend(characters.next()),
            character => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(options: &str) -> Result<Vec<(String, String)>, Violation> {
        settings(&[("user".into(), "u".into()), ("options".into(), options.into())].into())
    }

    #[test]
    fn every_spelling_of_a_setting_is_found() {
        let found = of(r" -c a=1  -cb=x\ y --session-replication-role=replica").unwrap();
        let expected = [("a", "1"), ("b", "x y"), ("session_replication_role", "replica")];
        assert_eq!(found, expected.map(|(name, value)| (name.to_owned(), value.to_owned())));
    }

    #[test]
    fn other_switches_are_refused() {
        for options in ["-O", "-Ec role=admin", "-c", "-c role", "role=admin"] {
            assert!(of(options).is_err(), "{options}");
        }
    }
}
