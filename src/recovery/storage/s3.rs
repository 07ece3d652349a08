//! A prefix of a bucket, in S3 or a server that speaks its protocol.
//!
//! No error repeats a setting's value, since any of them may hold a secret by mistake.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use object_store::client::SpawnedReqwestConnector;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, RetryConfig, StaticCredentialProvider};
use reqwest::Url;

use super::location::Location;
use crate::upstream;

/// What is left unset comes from the usual `AWS_*` variables.
pub struct S3Settings {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub access_key_id: Option<String>,
    pub secret_access_key: Option<String>,
    /// Without keys, ask the platform for those of the machine's role.
    pub use_role: bool,
    pub allow_http: bool,
}

impl Location {
    /// Sends nothing yet. Its connections will live on the current runtime.
    pub fn s3(url: &str, settings: &S3Settings) -> Result<Self, String> {
        let (bucket, prefix) = parse(url)?;
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
        let from_env = builder.clone();
        let variable = |key| from_env.get_config_value(&key).filter(|value| !value.is_empty());

        let region = settings.region.clone().or_else(|| variable(Key::Region));
        let region = region.unwrap_or_else(|| "us-east-1".into());
        if !is_name(&region) {
            return Err("--s3-region: expected a name such as eu-west-1".into());
        }
        let endpoint = settings.endpoint.clone();
        let endpoint =
            endpoint.or_else(|| variable(Key::S3Endpoint)).or_else(|| variable(Key::Endpoint));
        if let Some(endpoint) = endpoint {
            let allowed =
                variable(Key::Client(ClientConfigKey::AllowHttp)).as_deref() == Some("true");
            let endpoint = check_endpoint(&endpoint, settings.allow_http || allowed)?;
            builder = builder.with_allow_http(endpoint.scheme() == "http");
            builder = builder.with_config(Key::S3Endpoint, endpoint);
        }

        let keys = match (settings.access_key_id.clone(), settings.secret_access_key.clone()) {
            (None, None) => {
                (variable(Key::AccessKeyId), variable(Key::SecretAccessKey), variable(Key::Token))
            }
            (key_id, secret_key) => (key_id, secret_key, None),
        };
        let secrets: Vec<String> = keys.1.iter().chain(&keys.2).cloned().collect();
        let is_word = |key: &String| !key.is_empty() && key.bytes().all(|b| b.is_ascii_graphic());
        if !secrets.iter().chain(&keys.0).all(is_word) {
            return Err("an S3 key is empty, or holds a space or a character beyond ASCII".into());
        }
        match keys {
            (Some(key_id), Some(secret_key), token) => {
                let keys = AwsCredential { key_id, secret_key, token };
                builder = builder.with_credentials(Arc::new(StaticCredentialProvider::new(keys)));
            }
            (None, None, _) if settings.use_role => {}
            _ => {
                return Err("S3 needs both PGHOLD_S3_ACCESS_KEY_ID and \
                            PGHOLD_S3_SECRET_ACCESS_KEY, or else --s3-use-role"
                    .into());
            }
        }

        // Fails only if a provider is installed already.
        let _ = Arc::unwrap_or_clone(upstream::crypto()).install_default();
        // Tables are locked while a snapshot is written, so a failing store must fail soon.
        let retry = RetryConfig {
            max_retries: 3,
            retry_timeout: Duration::from_secs(10),
            ..RetryConfig::default()
        };
        let connector = SpawnedReqwestConnector::new(tokio::runtime::Handle::current());
        let store = builder.with_region(region).with_retry(retry).with_http_connector(connector);
        let store = store.build().map_err(|e| format!("cannot use S3: {e}"))?;
        let name = format!("s3://{bucket}/{prefix}");
        Ok(Self { store: Arc::new(PrefixStore::new(store, prefix)), name, root: None, secrets })
    }
}

fn parse(url: &str) -> Result<(&str, Path), &'static str> {
    const EXPECTED: &str = "--snapshots: expected a folder, or s3://bucket/prefix without keys";
    let rest = url.strip_prefix("s3://").filter(|rest| !rest.contains(['@', '?', '#']));
    let rest = rest.ok_or(EXPECTED)?;
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    Path::parse(prefix).ok().filter(|_| is_name(bucket)).map(|path| (bucket, path)).ok_or(EXPECTED)
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
}

fn check_endpoint(text: &str, allow_http: bool) -> Result<Url, &'static str> {
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && !url.authority().contains('@')
            && url.query().or(url.fragment()).is_none()
            && url.as_str().parse::<axum::http::Uri>().is_ok()
    };
    let url = Url::parse(text).ok().filter(is_plain);
    let url = url.ok_or("--s3-endpoint: expected https://host[:port], without keys")?;
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_local = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    if url.scheme() == "http" && !is_local && !allow_http {
        return Err(
            "--s3-endpoint: rows would cross the network in the clear; use https, or give --s3-allow-http",
        );
    }
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_needs_loopback_or_consent() {
        for url in ["http://127.0.0.1:9000", "http://[::1]:9000", "https://s3.example"] {
            assert!(check_endpoint(url, false).is_ok(), "{url}");
        }
        assert!(check_endpoint("http://s3.example", false).unwrap_err().contains("in the clear"));
        assert!(check_endpoint("http://s3.example", true).is_ok());
    }

    #[test]
    fn an_error_is_cut_before_it_repeats_the_request() {
        let store = Arc::new(object_store::memory::InMemory::new());
        let location = Location { store, name: "".into(), root: None, secrets: vec!["k3y".into()] };
        let error = "403: <Message>not k3y</Message><CanonicalRequest>x-amz-security-token:t";
        assert_eq!(location.redact(error), "403: <Message>not ***</Message>");
    }
}
