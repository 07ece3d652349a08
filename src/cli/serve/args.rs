//! The flags of `pghold serve`, which are also the keys of the config file.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;

use super::{bypass, limits, log, storage, tokens};
use crate::cli::values::duration;
use crate::cli::{config, data_dir};

pub const DEFAULT_LISTEN: &str = "127.0.0.1:6543";
pub const DEFAULT_API: &str = "127.0.0.1:8080";

/// `config` chooses how to parse each value of the file by its flag's `value_name`.
#[derive(clap::Args)]
pub struct Args {
    /// The Postgres server: postgres://user:password@host:5432/database
    #[arg(long, value_name = "URL")]
    pub upstream: Option<String>,
    /// Where agents connect: host:port or a Unix socket's path; may be repeated
    #[arg(long, value_name = "ADDRESS", default_value = DEFAULT_LISTEN)]
    #[arg(value_delimiter = ',', value_parser = listen_address)]
    pub listen: Vec<String>,
    /// Where the HTTP API listens
    #[arg(long, value_name = "ADDRESS", default_value = DEFAULT_API, value_parser = host_and_port)]
    pub api: String,
    /// A JSON or TOML file, or one of: default, read-only, small-writes, observe
    #[arg(long, value_name = "POLICY", default_value = "default")]
    pub policy: PathBuf,
    /// Who may connect and who may decide [default: tokens.json in the data folder]
    #[arg(long, value_name = "FILE")]
    pub tokens: Option<PathBuf>,
    /// Where approvals, the audit and snapshots are kept
    #[arg(long, value_name = "DIR", default_value_os_t = config::default_data_dir())]
    pub data_dir: PathBuf,
    /// Keep approvals and the audit in this Postgres database, which several nodes can share
    #[arg(long, value_name = "URL")]
    pub state: Option<String>,
    /// The certificate chain shown to agents, in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Whether agents may log in with a Postgres role and password of their own
    #[arg(long, value_name = "BOOL", default_value = "true", hide_possible_values = true)]
    #[arg(action = clap::ArgAction::Set, value_parser = BoolishValueParser::new())]
    pub pass_through: bool,
    /// Let passwords cross a network without TLS
    #[arg(long)]
    pub allow_cleartext_passwords: bool,
    /// Threads that relay connections [default: one for each core, up to 16]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// How long running work may take to finish after SIGTERM or SIGINT
    #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = duration)]
    pub drain_timeout: Duration,
    #[command(flatten)]
    pub log: log::Args,
    #[command(flatten)]
    pub storage: storage::Args,
    #[command(flatten)]
    pub audit: storage::AuditArgs,
    #[command(flatten)]
    pub limits: limits::Args,
    #[command(flatten)]
    pub bypass: bypass::Args,
}

impl Args {
    /// The tokens file, and the text to use in its place if it is allowed to be missing.
    pub fn tokens_file(&self) -> (PathBuf, Option<&'static str>) {
        match &self.tokens {
            Some(file) => (file.clone(), None),
            None => (self.data_dir.join(data_dir::TOKENS), Some(tokens::NO_TOKENS)),
        }
    }
}

fn listen_address(text: &str) -> Result<String, &'static str> {
    if text.contains('/') && !text.contains("://") {
        Ok(text.to_owned())
    } else {
        host_and_port(text)
    }
}

/// Takes `http://` too, so that one `PGHOLD_API` serves the server and the operator's commands.
fn host_and_port(text: &str) -> Result<String, &'static str> {
    let address = text.trim().trim_start_matches("http://").trim_end_matches('/');
    match address.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() =>
        {
            Ok(address.to_owned())
        }
        _ => Err("expected host:port, such as 127.0.0.1:9000"),
    }
}
