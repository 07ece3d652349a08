//! `pghold doctor`: finds what would stop `serve` or an undo, and says how to mend it.
//!
//! It takes no lock and opens the state only to read, so it can run beside a
//! server. All that it makes is removed again, also after a failure or a signal.

mod bypass;
mod drill;
mod files;
mod folder;
mod listen;
mod login;
mod report;
mod rights;
mod snapshots;
mod state;
mod tls;

use std::process::ExitCode;
use std::time::Duration;

use self::drill::Drill;
use self::login::Login;
use self::report::{Finding, Report};
use self::snapshots::Trial;
use super::signals::Signals;
use super::{config, serve};
use crate::policy::Tokens;
use crate::upstream::Upstream;

type Failure = Box<dyn std::error::Error>;

/// How long one step may take.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[group(id = "doctor-settings")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    serve: serve::Args,
}

/// What the checks have made, and must not leave.
#[derive(Default)]
struct Scratch {
    trial: Option<Trial>,
    drill: Option<Drill>,
}

pub fn run(
    Args { json, serve: args }: Args,
    file: Option<config::File>,
) -> Result<ExitCode, String> {
    args.log.start_if_debugging();
    let mut report = Report::new(json);
    report.add("config", file.as_ref().map(files::config));
    report.add("policy", files::policy(&args.policy));
    let tokens = files::tokens(&args, &mut report);
    report.add("tls", tls::certificate(&args));
    let upstream = login::parse(&args).map_err(|failure| report.add("upstream", [failure])).ok();

    let runtime = tokio::runtime::Runtime::new().map_err(|e| format!("cannot start: {e}"))?;
    let outcome = runtime.block_on(async {
        let (mut signals, mut scratch) = (Signals::catch()?, Scratch::default());
        let work = async {
            tokio::select! {
                () = examine(&args, upstream.as_ref(), &tokens, &mut report, &mut scratch) => {}
                () = signals.next() => {
                    let stopped = Finding::failure("a signal stopped the checks", "Run them again.");
                    report.add("doctor", [stopped]);
                }
            }
            if let Some(drill) = scratch.drill {
                report.add("drill", drill.clear().await.err());
            }
            if let Some(trial) = scratch.trial {
                report.add("snapshots", trial.clear().await.err());
            }
        };
        bypass::announcing(upstream.as_ref(), &args.data_dir, work).await;
        report.finish()
    });
    // A name lookup that hangs is not waited for.
    runtime.shutdown_background();
    outcome
}

async fn examine(
    args: &serve::Args,
    upstream: Option<&Upstream>,
    tokens: &Tokens,
    report: &mut Report,
    scratch: &mut Scratch,
) {
    listen::check(args, report).await;
    let logins = match upstream {
        Some(upstream) => login::check(upstream, tokens, report).await,
        None => Vec::new(),
    };
    let main = logins.first().filter(|login| login.works);
    let pass_through = state::check(args, &logins, report).await;
    match main {
        Some(main) => {
            rights::check(main, &logins, &pass_through, report).await;
            report.add("bypass", bypass::check(args, &main.upstream, tokens, &pass_through).await);
        }
        None => ["rights", "bypass"].into_iter().for_each(|check| {
            report.add(check, [Finding::skipped("it needs the upstream")]);
        }),
    }
    let recovery = snapshots::check(args, &mut scratch.trial, report).await;
    match main.zip(recovery) {
        Some((main, recovery)) => drill::check(args, main, recovery, scratch, report).await,
        None => {
            report.add("drill", [Finding::skipped("it needs the upstream and snapshot storage")]);
        }
    }
}

/// Gives up after [`PATIENCE`].
async fn in_time<T, E: From<std::io::Error>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    tokio::time::timeout(PATIENCE, work).await.map_err(|_| {
        let message = format!("no answer in {} seconds", PATIENCE.as_secs());
        std::io::Error::new(std::io::ErrorKind::TimedOut, message)
    })?
}

/// `1 table`, `2 tables`.
fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The first few, and how many more.
fn listed<T: AsRef<str>>(names: &[T]) -> String {
    const SHOWN: usize = 3;
    let shown: Vec<_> = names.iter().take(SHOWN).map(AsRef::as_ref).collect();
    match names.len().saturating_sub(SHOWN) {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
