//! Finds the gateway and a token, and makes a call. The token goes to that address alone.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Response, Url};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{config, data_dir};
use crate::api::{self, ApiError};
use crate::{text, upstream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(next_help_heading = "Gateway")]
pub struct Connection {
    /// The gateway's API, as host:port or a URL [default: 127.0.0.1:8080]
    #[arg(long, env = "PGHOLD_API", value_name = "ADDRESS")]
    api: Option<String>,
    /// Your token [default: the file operator-token in the data folder]
    #[arg(long, env = "PGHOLD_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The gateway's data folder
    #[arg(long, env = "PGHOLD_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

/// A request to the API.
pub enum Call {
    /// A path and its query parameters.
    Get(String, Map<String, Value>),
    /// A path and a JSON body.
    Post(String, Value),
}

impl Call {
    pub fn get(path: impl Into<String>) -> Self {
        Self::Get(path.into(), Map::new())
    }

    /// A GET whose query string has the fields of `query` that are not `None`.
    pub fn query(path: impl Into<String>, query: impl Serialize) -> Self {
        let Value::Object(mut parameters) = json!(query) else { return Self::get(path) };
        parameters.retain(|_, value| !value.is_null());
        Self::Get(path.into(), parameters)
    }

    pub fn post(path: impl Into<String>, body: impl Serialize) -> Self {
        Self::Post(path.into(), json!(body))
    }
}

/// A response from the API, whether a success or an error.
pub struct Answer {
    /// The whole body. `--json` prints this, so fields that this build does not know are kept.
    pub json: Value,
    /// The body as an error, if the call failed.
    pub error: Option<ApiError>,
}

impl Answer {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        serde_path_to_error::deserialize(&self.json).map_err(|error| {
            let cause = text::printable(&error.to_string()).to_string();
            anyhow!(
                "cannot read the gateway's answer: {cause}\nIts version may differ from this \
                 command's; --json prints what it sent."
            )
        })
    }
}

/// For async code. Commands that make one call use [`Connection::send`].
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    root: String,
    authorization: HeaderValue,
}

impl Client {
    pub async fn send(&self, call: Call) -> Result<Answer> {
        self.read(self.open(call).await?).await
    }

    /// The response with its body unread, for a route that streams.
    pub async fn open(&self, call: Call) -> Result<Response> {
        self.attempt(call).await.map_err(|e| no_answer(&self.root, &e))
    }

    /// As `open`, for a caller that must know whether the request was sent.
    pub async fn attempt(&self, call: Call) -> reqwest::Result<Response> {
        let root = &self.root;
        let request = match call {
            Call::Get(path, query) => self.http.get(format!("{root}{path}")).query(&query),
            Call::Post(path, body) => self.http.post(format!("{root}{path}")).json(&body),
        };
        request.header(AUTHORIZATION, self.authorization.clone()).send().await
    }

    pub async fn read(&self, response: Response) -> Result<Answer> {
        let (root, status) = (&self.root, response.status());
        // Other programs listen on port 8080 too, and their `{}` must not read as "nothing is waiting".
        let is_pgholds = response.headers().contains_key(api::VERSION_HEADER);
        let body = response.bytes().await.map_err(|e| no_answer(root, &e))?;
        let json: Option<Value> = serde_json::from_slice(&body).ok();
        let error = json.as_ref().and_then(|json| ApiError::deserialize(json).ok());
        match json {
            Some(json) if status.is_success() && is_pgholds => Ok(Answer { json, error: None }),
            Some(json) if error.is_some() => Ok(Answer { json, error }),
            _ => bail!("{root} answered {status}, but not as pghold does; check --api"),
        }
    }
}

impl Connection {
    /// A connection that never falls back on the operator's token file.
    pub fn with_token(api: Option<String>, token: String) -> Self {
        Self { api, token: Some(token), data_dir: None }
    }

    pub fn client(&self) -> Result<Client> {
        let base = base_url(self.api.as_deref().unwrap_or("127.0.0.1:8080"))?;
        Ok(Client {
            http: client(&base).map_err(|e| anyhow!("cannot start HTTP: {}", cause(&e)))?,
            root: base.as_str().trim_end_matches('/').to_owned(),
            authorization: self.authorization()?,
        })
    }

    pub fn send(&self, call: Call) -> Result<Answer> {
        block_on(self.client()?.send(call))
    }

    fn authorization(&self) -> Result<HeaderValue> {
        let token = match self.token.as_deref().filter(|token| !token.is_empty()) {
            Some(token) => token.to_owned(),
            None => {
                let folder = self.data_dir.clone().unwrap_or_else(config::default_data_dir);
                text::read_file(&folder.join(data_dir::OPERATOR_TOKEN)).map_err(|problem| {
                    anyhow!(
                        "no token: {problem}\nSet PGHOLD_TOKEN, or give the --data-dir that \
                         `pghold serve` uses."
                    )
                })?
            }
        };
        let mut value = HeaderValue::try_from(format!("Bearer {}", token.trim()))
            .map_err(|_| anyhow!("the token has a line break or a control character in it"))?;
        value.set_sensitive(true);
        Ok(value)
    }
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime?;
    let outcome = runtime.block_on(work);
    // A read of standard input cannot be interrupted, and must not be waited for.
    runtime.shutdown_background();
    outcome
}

/// Checks an ID for use in a path. IDs are pasted from an agent's messages, and must not be able to
/// name another route.
pub fn path_segment(text: &str) -> Result<String, &'static str> {
    let id = text.trim();
    if id.is_empty() || !id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
        return Err("give a code or an ID, as `pghold pending` shows them");
    }
    Ok(id.to_owned())
}

/// The path of an action on an agent, whose ID may hold any character.
pub fn agent_path(agent: &str, action: &str) -> Result<String> {
    // URLs resolve these two even when they are encoded, which would name another route.
    if matches!(agent, "." | "..") {
        return Err(anyhow!(
            "a URL cannot name the agent \"{agent}\"; act on its requests by code"
        ));
    }
    Ok(format!("/api/v1/agents/{}/{action}", utf8_percent_encode(agent, NON_ALPHANUMERIC)))
}

/// Takes what `serve --api` takes, so that one variable can serve both.
fn base_url(address: &str) -> Result<Url> {
    let with_scheme =
        if address.contains("://") { address.to_owned() } else { format!("http://{address}") };
    let mut url = Url::parse(&with_scheme)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .filter(|url| url.password().is_none() && url.query().is_none() && url.fragment().is_none())
        .context("--api must be host:port, or an http:// or https:// URL without a password")?;
    let loopback = match ip_address(&url) {
        Some(IpAddr::V4(ip)) if ip.is_unspecified() => "127.0.0.1",
        Some(IpAddr::V6(ip)) if ip.is_unspecified() => "[::1]",
        _ => return Ok(url),
    };
    url.set_host(Some(loopback)).context("--api")?;
    Ok(url)
}

fn ip_address(url: &Url) -> Option<IpAddr> {
    url.host_str()?.trim_matches(['[', ']']).parse().ok()
}

fn client(base: &Url) -> reqwest::Result<reqwest::Client> {
    // This fails only if a provider is installed already.
    let _ = Arc::unwrap_or_clone(upstream::crypto()).install_default();
    let mut builder = reqwest::Client::builder()
        .connect_timeout(CONNECT_TIMEOUT)
        .redirect(reqwest::redirect::Policy::none());
    if base.host_str() == Some("localhost") || ip_address(base).is_some_and(|ip| ip.is_loopback()) {
        builder = builder.no_proxy();
    }
    if base.scheme() == "http" {
        // Loading the system's certificates takes time, and fails where it has none.
        builder = builder.tls_certs_only([]);
    }
    builder.build()
}

fn no_answer(root: &str, error: &reqwest::Error) -> anyhow::Error {
    let cause = cause(error);
    if error.is_connect() {
        anyhow!("cannot reach pghold at {root}: {cause}\nStart `pghold serve`, or set --api.")
    } else {
        anyhow!(
            "no answer from {root}: {cause}\nCheck that --api is the HTTP address. A decision or \
             an undo may have gone through; `pghold show` will say."
        )
    }
}

/// The innermost error, which is the one that says what happened.
pub fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_to_listen_on_is_also_one_to_call() {
        for (address, url) in [
            ("127.0.0.1:8080", "http://127.0.0.1:8080/"),
            ("localhost:9", "http://localhost:9/"),
            ("0.0.0.0:8080", "http://127.0.0.1:8080/"),
            ("[::]:8080", "http://[::1]:8080/"),
            ("https://gateway.example/pghold", "https://gateway.example/pghold"),
        ] {
            assert_eq!(base_url(address).unwrap().as_str(), url);
        }
        for wrong in ["", "host:port", "postgres://u:secret@db/shop", "http://u:secret@host"] {
            assert!(!base_url(wrong).unwrap_err().to_string().contains("secret"));
        }
    }
}
