//! Builds the layers, prints where they listen, runs until a signal, and drains.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, bail};
use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::net::TcpListener;

use super::args::{Args, DEFAULT_API};
use super::reload::Watched;
use super::signals::Signals;
use super::state::State;
use crate::approval::Approvals;
use crate::cli::config;
use crate::cli::data_dir::{self, Serving};
use crate::cli::print::{print, without_passwords};
use crate::gate::Gate;
use crate::policy::{self, Policy, Scope, SharedPolicy, Tokens};
use crate::text::shell_word;
use crate::upstream::{Pooling, SHARED_BACKENDS, StateDbExposed, USE_SESSION_MODE, Upstream};
use crate::{api, notify, wire};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
/// How long start-up waits for Postgres. Logins make the same check.
const UPSTREAM_WAIT: Duration = Duration::from_secs(3);

pub fn run(args: Args, file: Option<config::File>) -> Result<ExitCode> {
    args.log.start();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .thread_keep_alive(crate::wire::SPARE_THREAD_LIFE)
        .enable_all()
        .build();
    let runtime = runtime.context("cannot start")?;
    let log_takes_error = args.log.takes_last_error();
    let outcome = runtime.block_on(serve(args, file));
    // What was acknowledged is on disk, so nothing that still runs is waited for.
    runtime.shutdown_background();
    match outcome {
        Err(problem) if log_takes_error => {
            tracing::error!("{}", without_passwords(&format!("{problem:#}")));
            Ok(ExitCode::FAILURE)
        }
        outcome => outcome.map(|()| ExitCode::SUCCESS),
    }
}

async fn serve(args: Args, file: Option<config::File>) -> Result<()> {
    let providers =
        file.map(|file| notify::read(&file.path, &file.text)).transpose().map_err(Error::msg)?;
    let url = args.upstream.as_deref().context(
        "no upstream; give --upstream postgres://user:password@host:5432/database, or set PGHOLD_UPSTREAM",
    )?;
    let upstream = Upstream::parse(url)
        .map_err(|cause| anyhow!("--upstream: {cause}"))?
        .allowing_cleartext_password(args.allow_cleartext_passwords);
    if args.tls_cert.is_some() != args.tls_key.is_some() {
        bail!("give both --tls-cert and --tls-key, or neither");
    }
    let policy = follow_policy(&args.policy).map_err(Error::msg)?;
    let folder = &args.data_dir;
    // This locks the folder, so nothing below races with another server.
    let state = State::of(&args)?;
    let recovery = args.storage.open(folder).await.map_err(Error::msg)?;
    let operator = data_dir::operator_token(folder).map_err(Error::msg)?;
    let (tokens_file, if_absent) = args.tokens_file();
    let tokens = Watched::load(tokens_file.clone(), if_absent, move |file, text| {
        Ok(super::tokens::parse(file, text)?.with_operator(&operator))
    })
    .map_err(Error::msg)?;
    let limits = args.limits.within_open_files();
    try_upstreams(&upstream, &tokens.value.load_full(), args.pass_through).await?;
    let state_db_check = state.state_db_check().await?;
    if let Some(state_db_check) = &state_db_check {
        let checked = state_db_check.check_agents(&upstream, &tokens.value.load_full()).await;
        checked.map_err(|exposed| anyhow!("{exposed}. {}", StateDbExposed::FIX))?;
        args.storage.warn_unless_shared();
    }
    let store = Arc::new(state.open(&upstream).await?);
    let approvals = Approvals::on(store, policy.clone(), args.audit.limits(), Timestamp::now());
    let approvals = Arc::new(approvals.await?);
    let (shared, lock_timeout) = (tokens.value.clone(), args.storage.lock_timeout);
    let mut gate = Gate::new(upstream, policy, shared, approvals, recovery, lock_timeout);
    gate.state_db_check = state_db_check;
    gate.bounds = limits.bounds();
    let gate = Arc::new(gate);
    tokens.follow("tokens").map_err(Error::msg)?;

    let settings = wire::Settings {
        listen: args.listen.clone(),
        tls: args
            .tls_cert
            .clone()
            .zip(args.tls_key.clone())
            .map(follow_certificate)
            .transpose()
            .map_err(Error::msg)?,
        pass_through: args.pass_through,
        allow_cleartext_passwords: args.allow_cleartext_passwords,
        threads: args.threads.map(usize::from),
        limits: limits.wire(),
    };
    let server = wire::Server::bind(settings, gate.clone()).map_err(Error::msg)?;
    let unbound = |e| anyhow!("cannot listen on {}: {e}; choose another --api", args.api);
    let http = TcpListener::bind(&args.api).await.map_err(unbound)?;
    let api_address = http.local_addr().map_err(unbound)?;
    if !api_address.ip().is_loopback() {
        tracing::warn!("the API on {api_address} is plain HTTP; put TLS in front of it");
    }
    let mut signals = Signals::catch()?;

    let serving = Serving {
        format: Serving::FORMAT,
        listen: server.addresses(),
        database: gate.upstream.database().to_owned(),
        tokens: std::path::absolute(&tokens_file).unwrap_or(tokens_file),
    };
    serving.write(folder).map_err(Error::msg)?;
    print(&startup_summary(&args, &gate.upstream, &serving, api_address))?;
    let mut notifiers = notify::start(providers.unwrap_or_default(), &gate.approvals);

    let router =
        api::router(gate.clone(), server.relay_pool(), serving.listen.clone(), limits.api());
    let outcome = tokio::select! {
        () = signals.drain(&gate.drain, args.drain_timeout) => Ok(()),
        () = server.run() => Err(anyhow!("the Postgres listener stopped")),
        () = api::serve(http, router, gate.drain.clone(), limits.api()) => Err(anyhow!("the API stopped")),
        () = gate.clone().maintain(args.bypass.settings(folder)) => Err(anyhow!("housekeeping stopped")),
    };
    tracing::info!("stopping");
    notifiers.shutdown().await;
    let flushed = tokio::time::timeout(FLUSH_TIMEOUT, gate.approvals.audit().flush()).await;
    outcome.and(flushed.map_err(|_| anyhow!("the last audit records could not be written")))
}

fn follow_policy(path: &Path) -> Result<SharedPolicy, String> {
    let announce = |policy: Policy| {
        policy.notes.iter().for_each(|note| tracing::warn!("{note}"));
        if policy.observe {
            tracing::warn!("the policy only observes: nothing is held, blocked or snapshotted");
        }
        policy
    };
    // `load` knows the built-in policies, and lists them if the name is neither one nor a file.
    if policy::built_in(path).is_some() || !path.exists() {
        return Ok(Arc::new(ArcSwap::from_pointee(announce(Policy::load(path)?))));
    }
    let parse = move |file: &str, text: &str| Policy::parse(file, text).map(announce);
    let watched = Watched::load(path.to_owned(), None, parse)?;
    let policy = watched.value.clone();
    watched.follow("policy")?;
    Ok(policy)
}

fn follow_certificate((chain, key): (PathBuf, PathBuf)) -> Result<wire::SharedTls, String> {
    let watched =
        Watched::load_together([chain, key], None, |[chain, key]| wire::Tls::parse(chain, key))?;
    let tls = watched.value.clone();
    watched.follow("certificate")?;
    Ok(tls)
}

/// Connects to each upstream, so that a wrong URL is reported at start-up and not at the first
/// login. Problems are only logged, unless agents would use an `--upstream` that is a pooler in
/// transaction mode.
async fn try_upstreams(main: &Upstream, tokens: &Tokens, pass_through: bool) -> Result<()> {
    let refusal = |upstream: Upstream| async move {
        match upstream.pooling(upstream.database()).await {
            Ok(Pooling::Shared) => Some(format!(
                "{upstream} is {SHARED_BACKENDS}, so pghold could not tell what a prepared statement \
             runs. {USE_SESSION_MODE}"
            )),
            Ok(_) => None,
            Err(error) => {
                tracing::warn!(
                    "cannot connect to {upstream}: {error}; each new client tries it again"
                );
                None
            }
        }
    };
    let warn = |refusal: Option<String>| {
        refusal.inspect(|refusal| tracing::warn!("logins are refused: {refusal}"));
    };
    let agents = tokens.identities().iter().filter(|token| token.allows(Scope::QueryExecute));
    let urls: BTreeSet<_> = agents.map(|token| token.upstream.as_deref()).collect();
    let own: Vec<_> = urls.iter().flatten().filter_map(|url| main.sibling(url).ok()).collect();
    tokio::spawn(async move {
        for upstream in own {
            warn(refusal(upstream).await);
        }
    });
    let mut tried = tokio::spawn(refusal(main.clone()));
    let is_used = pass_through || urls.is_empty() || urls.contains(&None);
    if is_used && let Ok(found) = tokio::time::timeout(UPSTREAM_WAIT, &mut tried).await {
        return found
            .ok()
            .flatten()
            .map_or(Ok(()), |refusal| Err(anyhow!("--upstream: {refusal}")));
    }
    tokio::spawn(async move { warn(tried.await.ok().flatten()) });
    Ok(())
}

fn startup_summary(args: &Args, upstream: &Upstream, serving: &Serving, api: SocketAddr) -> String {
    let flag = |name, path: &Path| format!(" --{name} {}", shell_word(&path.to_string_lossy()));
    let folder = std::path::absolute(&args.data_dir).unwrap_or_else(|_| args.data_dir.clone());
    let data_flag = if folder == config::default_data_dir() {
        String::new()
    } else {
        flag("data-dir", &folder)
    };
    let tokens_flag =
        args.tokens.as_ref().map_or(String::new(), |_| flag("tokens", &serving.tokens));
    let api_flag = match api.to_string() {
        address if address == DEFAULT_API => String::new(),
        address => format!(" --api {}", shell_word(&address)),
    };
    format!(
        "pghold {version}
  upstream  {upstream}
  listen    {listen}
  api       http://{api}
  policy    {policy}
  operator  {operator}

Make a database URL for an agent:
  pghold token create my-agent{data_flag}{tokens_flag}
See what is held, and decide:
  pghold pending{data_flag}{api_flag}
  pghold approve CODE{data_flag}{api_flag}",
        version = env!("CARGO_PKG_VERSION"),
        listen = serving.listen.join(", "),
        policy = args.policy.display(),
        operator = folder.join(data_dir::OPERATOR_TOKEN).display(),
    )
}
