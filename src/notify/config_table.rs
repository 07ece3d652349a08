//! Reads the keys of one `[[notify]]` table.
//!
//! A secret may have been typed under any key, so no error message repeats a value.

use std::path::Path;
use std::time::Duration;

use reqwest::Url;

use super::http::{self, Endpoint};
use crate::policy::document::{Fields, Node};
use crate::text;

const DEFAULT_WINDOW_MS: u64 = 2000;
const MAX_WINDOW_MS: u64 = 60_000;

/// One provider's table.
pub struct ConfigTable<'a> {
    pub node: &'a Node,
    pub fields: Fields<'a>,
    /// Where relative paths start.
    pub folder: &'a Path,
    allow_http: bool,
}

impl<'a> ConfigTable<'a> {
    pub fn new(node: &'a Node, folder: &'a Path) -> Result<Self, String> {
        Ok(Self { node, fields: node.fields()?, folder, allow_http: false })
    }

    pub fn window(&mut self) -> Result<Duration, String> {
        let window = self.fields.read("batch_window_ms", |node| node.integer(0, MAX_WINDOW_MS))?;
        Ok(Duration::from_millis(window.unwrap_or(DEFAULT_WINDOW_MS)))
    }

    pub fn decisions(&mut self) -> Result<bool, String> {
        Ok(self.fields.read("decisions", Node::boolean)?.unwrap_or(true))
    }

    /// Reads `allow_http` and rejects unknown keys, for a provider that uses HTTP. Call it before
    /// `required`, so that a misspelt key is reported as unknown rather than missing.
    pub fn no_other_keys(&mut self) -> Result<(), String> {
        self.fields.set("allow_http", &mut self.allow_http, Node::boolean)?;
        self.finish()
    }

    pub fn finish(&mut self) -> Result<(), String> {
        std::mem::replace(&mut self.fields, self.node.fields()?).finish()
    }

    pub fn required(&self, key: &str, value: Option<&'a Node>) -> Result<&'a Node, String> {
        value.ok_or_else(|| self.node.error(format!("\"{key}\" is missing")))
    }

    /// Reads a secret given as `"text"`, `{ env = "NAME" }` or `{ file = "path" }`.
    pub fn secret(&self, node: &Node) -> Result<String, String> {
        if !node.is_table() {
            return Ok(node.text()?.trim().into());
        }
        let mut fields = node.fields()?;
        let source = (fields.read("env", Node::text)?, fields.read("file", Node::text)?);
        fields.finish()?;
        let secret = match source {
            (Some(name), None) => std::env::var(name.trim())
                .map_err(|_| node.error("that environment variable is not set"))?,
            (None, Some(file)) => std::fs::read(self.folder.join(file))
                .map_err(|e| e.to_string())
                .and_then(|bytes| text::decode(&bytes))
                .map_err(|cause| node.error(format!("cannot read that file: {cause}")))?,
            _ => return Err(node.error("give one of \"env\" and \"file\"")),
        };
        match secret.trim() {
            "" => Err(node.error("that variable or file is empty")),
            secret => Ok(secret.into()),
        }
    }

    /// A service's URL, which may be a secret.
    pub fn url(&self, node: &Node) -> Result<Url, String> {
        let url = web_url(node, &self.secret(node)?)?;
        if url.scheme() == "http" && !self.allow_http && !http::is_loopback(&url) {
            return Err(node.error(
                "statements would cross the network in the clear; use https://, or set allow_http",
            ));
        }
        Ok(url)
    }

    pub fn endpoint(&self, node: &Node) -> Result<Endpoint, String> {
        Endpoint::new(self.url(node)?).map_err(|cause| node.error(cause))
    }
}

pub fn web_url(node: &Node, text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    // The parser would join the lines of a file that holds more than the URL.
    url.filter(|_| !text.trim().contains(char::is_whitespace))
        .ok_or_else(|| node.error("expected a URL that starts with https:// or http://"))
}
