//! The settings of `serve` that bound what a client may ask of it; docs/limits.md says what happens past each.

use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::cli::values::{duration, size};
use crate::{api, sql, wire};

/// For the store, snapshots, pghold's own connections and the runtimes.
const OWN_FILES: usize = 256;

#[derive(Clone, clap::Args)]
#[group(id = "limit-settings")]
#[command(next_help_heading = "Limits")]
pub struct Args {
    /// The largest Query or Parse message
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = message_size)]
    max_statement_bytes: usize,
    /// The largest Bind, FunctionCall or CopyData message
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = message_size)]
    max_data_bytes: usize,
    /// The most statements in one message
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = count::<usize>())]
    max_statements: usize,
    /// The most brackets that a statement may have open at once
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = count::<usize>())]
    max_nesting: usize,
    /// The most named prepared statements on one connection
    #[arg(long, value_name = "N", default_value_t = 50_000, value_parser = count::<usize>())]
    max_prepared_statements: usize,
    /// The memory for one connection's prepared statements, and again for its portals
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = bytes)]
    max_prepared_bytes: usize,
    /// The most agents' connections in all
    #[arg(long, value_name = "N", default_value_t = 4000, value_parser = count::<usize>())]
    max_connections: usize,
    /// The most connections of one agent
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = count::<usize>())]
    max_connections_per_agent: usize,
    /// How long a login may take
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = timeout)]
    login_timeout: Duration,
    /// The most failed logins in a minute, for one name from one address
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = count::<u32>())]
    max_failed_logins: u32,
    /// The most HTTP connections, event streams included
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = count::<usize>())]
    max_http_connections: usize,
    /// The most HTTP requests in a minute with one token
    #[arg(long, value_name = "N", default_value_t = 30_000, value_parser = count::<u32>())]
    max_requests_per_minute: u32,
    /// How long an HTTP request's head, and then its body, may take to arrive
    #[arg(long, value_name = "DURATION", default_value = "75s", value_parser = timeout)]
    http_request_timeout: Duration,
    /// How long an HTTP client or event subscriber may leave what it is sent unread
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = timeout)]
    http_send_timeout: Duration,
    /// The largest body of an HTTP request
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = bytes)]
    max_body_bytes: usize,
    /// The most rows that execute_query returns
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = count::<u32>())]
    max_result_rows: u32,
    /// The most data that execute_query returns
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = bytes)]
    max_result_bytes: usize,
    /// How long a call of execute_query may take
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = duration)]
    query_timeout: Duration,
}

impl Args {
    pub fn bounds(&self) -> sql::Bounds {
        sql::Bounds { nesting: self.max_nesting, statements: self.max_statements }
    }

    pub fn wire(&self) -> wire::Limits {
        wire::Limits {
            sizes: wire::Sizes {
                statement_bytes: self.max_statement_bytes,
                data_bytes: self.max_data_bytes,
                prepared_statements: self.max_prepared_statements,
                prepared_bytes: self.max_prepared_bytes,
            },
            max_connections: self.max_connections,
            max_connections_per_agent: self.max_connections_per_agent,
            login_timeout: self.login_timeout,
            max_failed_logins: self.max_failed_logins,
        }
    }

    pub fn api(&self) -> api::Limits {
        api::Limits {
            max_http_connections: self.max_http_connections,
            max_requests_per_minute: self.max_requests_per_minute,
            max_failed_logins: self.max_failed_logins,
            http_request_timeout: self.http_request_timeout,
            http_send_timeout: self.http_send_timeout,
            max_body_bytes: self.max_body_bytes,
            max_result_rows: self.max_result_rows,
            max_result_bytes: self.max_result_bytes,
            query_timeout: self.query_timeout,
        }
    }

    /// Raises the process's limit on open files to what the connections need. If it cannot,
    /// there are fewer connections: clients must not take the file that a snapshot needs.
    pub fn within_open_files(&self) -> Self {
        let reserved = OWN_FILES + 2 * wire::SPARE_SOCKETS;
        let wanted = 2 * self.max_connections + self.max_http_connections;
        let allowed = allow_open_files(wanted + reserved);
        let room = allowed.saturating_sub(reserved).min(wanted);
        let share = |count: usize| (count.saturating_mul(room) / wanted).max(1);
        let (max_connections, max_http_connections) =
            (share(self.max_connections), share(self.max_http_connections));
        if room < wanted {
            tracing::warn!(
                "only {allowed} files may be open, so --max-connections is {max_connections} and \
                --max-http-connections is {max_http_connections}; raise `ulimit -n` or \
                LimitNOFILE to {}",
                wanted + reserved
            );
        }
        Self { max_connections, max_http_connections, ..self.clone() }
    }
}

/// Raises the soft limit on open files towards `needed`, and returns the limit now in force.
fn allow_open_files(needed: usize) -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let (current, raised) =
        (current.unwrap_or(u64::MAX), maximum.unwrap_or(u64::MAX).min(needed as u64));
    let is_raised = raised > current
        && setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum }).is_ok();
    usize::try_from(if is_raised { raised } else { current }).unwrap_or(usize::MAX)
}

fn count<T: TryFrom<u64>>() -> RangedU64ValueParser<T> {
    RangedU64ValueParser::new().range(1..=100_000_000)
}

fn bytes(text: &str) -> Result<usize, &'static str> {
    size(text).map(|size| usize::try_from(size).unwrap_or(usize::MAX))
}

fn message_size(text: &str) -> Result<usize, &'static str> {
    let size = Some(bytes(text)?).filter(|size| *size <= wire::Sizes::LARGEST.data_bytes);
    size.ok_or("Postgres takes no message over 1GiB")
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|time| time.as_secs() <= 86_400).ok_or("expected 1d at most")
}
