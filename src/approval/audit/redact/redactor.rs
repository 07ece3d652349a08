//! Applies redaction to a statement, its bound values, its error and its approval.

use std::borrow::Cow;

use memchr::memmem;

use super::fields::{SecretFields, fold};
use super::spans::{MASK, mask, merged};
use super::{free_text, statement};
use crate::store::Approval;

/// Shorter secrets are not searched for in messages, where they would match by chance.
const MIN_SEARCHED_BYTES: usize = 4;

/// In a Postgres error, these words introduce a quoted name rather than a quoted value.
const NAME_PREFIXES: &[&str] = &["constraint ", "relation ", "table ", "column "];

pub struct Redactor {
    fields: SecretFields,
}

/// A statement with its secrets masked. It remembers them, to mask them in related text too.
pub struct Redacted<'a> {
    pub sql: Cow<'a, str>,
    /// The secrets, as they were written.
    pub(super) values: Vec<&'a str>,
    /// The numbers of the parameters that hold secrets, sorted.
    parameters: Vec<usize>,
    truncated: bool,
    redactor: &'a Redactor,
}

impl Redactor {
    pub fn new(fields: &[String]) -> Self {
        Self { fields: SecretFields::new(fields) }
    }

    /// Masks a statement. `truncated` says that `sql` is only its beginning.
    pub fn statement<'a>(&'a self, sql: &'a str, truncated: bool) -> Redacted<'a> {
        let mut found = statement::Found::default();
        let may_bind_a_key = || {
            let text = fold(sql);
            ["object", "hstore", "setconfig"]
                .iter()
                .any(|f| memmem::find(&text, f.as_bytes()).is_some())
        };
        if self.fields.may_hold_secret(sql) || (sql.contains('$') && may_bind_a_key()) {
            found = statement::search(sql, truncated, &self.fields);
            found.parameters.sort_unstable();
        }
        Redacted {
            sql: mask(sql, &found.spans),
            values: found.spans.into_iter().map(|span| &sql[span]).collect(),
            parameters: found.parameters,
            truncated,
            redactor: self,
        }
    }

    /// A copy that is safe to send outside pghold: secrets are masked and sample rows removed.
    pub fn approval(&self, approval: &Approval) -> Approval {
        let mut copy = approval.clone();
        let original = approval.original.as_ref().map(|original| original.sql.as_str());
        let mut redacted = self.statement(&approval.request.sql, false);
        // The edited and original statements share their parameters, and a note may quote either.
        if let Some((sql, copy)) = original.zip(copy.original.as_mut()) {
            let Redacted { sql, values, parameters, .. } = self.statement(sql, false);
            copy.sql = sql.into_owned();
            redacted.values.extend(values);
            redacted.parameters.extend(parameters);
            redacted.parameters.sort_unstable();
        }
        copy.request.parameters = redacted.bind(&approval.request.parameters);
        let notes = copy.endorsements.iter_mut().flat_map(|endorsement| &mut endorsement.note);
        for text in copy.request.reasons.iter_mut().chain(&mut copy.note).chain(notes) {
            *text = redacted.mask_repeats(text).into_owned();
        }
        copy.request.sql = redacted.sql.into_owned();
        // These hashes would let a reader confirm a guess at a secret.
        copy.request.fingerprint.clear();
        copy.request.shape.clear();
        copy.request.impact.tables.iter_mut().for_each(|table| table.sample = None);
        copy
    }

    /// Masks the values that the text itself labels as secret, such as a JSON field or a URL's
    /// password.
    fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        if text.is_empty() || !self.fields.may_hold_secret(text) {
            return text.into();
        }
        mask(text, &merged(free_text::search(text, &self.fields).spans))
    }
}

impl<'a> Redacted<'a> {
    /// Masks the statement's bound values, and remembers the secret ones for `mask_repeats`.
    pub fn bind(&mut self, bound: &'a [Option<String>]) -> Vec<Option<String>> {
        let mut masked = Vec::with_capacity(bound.len());
        for (number, value) in (1..).zip(bound) {
            masked.push(value.as_deref().map(|value| {
                if self.parameters.binary_search(&number).is_err() {
                    return self.redactor.text(value).into_owned();
                }
                self.values.push(value);
                MASK.to_owned()
            }));
        }
        masked
    }

    /// Masks the statement's secrets wherever `text` repeats them.
    pub fn mask_repeats<'t>(&self, text: &'t str) -> Cow<'t, str> {
        let values = self.values.iter().filter(|value| value.len() >= MIN_SEARCHED_BYTES);
        let repeats = values.flat_map(|value| text.match_indices(*value));
        mask(text, &merged(repeats.map(|(at, value)| at..at + value.len()).collect()))
    }

    /// Masks a Postgres error. Postgres quotes the offending value, which may be a fragment of a
    /// secret or a bound one. So if the statement has a secret, or was truncated and may have one,
    /// everything from the first quoted value onward is masked.
    pub fn error<'t>(&self, text: &'t str) -> Cow<'t, str> {
        let is_plain = self.values.is_empty() && self.parameters.is_empty() && !self.truncated;
        if text.is_empty() || is_plain {
            return self.redactor.text(text);
        }
        let mut opening_quotes = text.match_indices('"').step_by(2).map(|(at, _)| at);
        let value =
            opening_quotes.find(|&at| !NAME_PREFIXES.iter().any(|word| text[..at].ends_with(word)));
        let kept = self.mask_repeats(&text[..value.unwrap_or(text.len())]);
        format!("{}{}", self.redactor.text(&kept), value.map_or("", |_| MASK)).into()
    }
}
