//! Recognizes the names of secret columns and keys, from the policy's `redact_fields`.

use memchr::memmem::Finder;

pub struct SecretFields {
    /// Normalized by `fold`.
    fields: Vec<Finder<'static>>,
    url: Finder<'static>,
}

impl SecretFields {
    /// `password` is always a secret field, whatever the policy lists.
    pub fn new(fields: &[String]) -> Self {
        let fields = fields.iter().map(String::as_str).filter(|field| *field != "password");
        let finder = |field| Finder::new(&fold(field)).into_owned();
        Self { fields: fields.chain(["password"]).map(finder).collect(), url: Finder::new("://") }
    }

    /// Whether `name` contains the name of a secret field.
    pub fn matches(&self, name: &str) -> bool {
        let name = fold(name);
        self.fields.iter().any(|field| field.find(&name).is_some())
    }

    /// A cheap check that lets nearly every statement skip the search.
    pub fn may_hold_secret(&self, text: &str) -> bool {
        self.matches(text) || self.url.find(text.as_bytes()).is_some()
    }
}

/// Lower-cases and drops `_` and `-`, so that `api_key`, `apiKey` and `API-KEY` match.
pub fn fold(text: &str) -> Vec<u8> {
    let mut folded = text.as_bytes().to_ascii_lowercase();
    folded.retain(|byte| !matches!(byte, b'_' | b'-'));
    folded
}
