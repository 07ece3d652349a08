//! Runs the checks in order, and removes what they created.

use std::process::ExitCode;

use anyhow::{Context, Result};

use super::drill::{self, Drill};
use super::report::{Finding, Report};
use super::snapshots::{self, ScratchStorage};
use super::{bypass, files, listen, login, rights, state, tls};
use crate::cli::serve::signals::Signals;
use crate::cli::{config, serve};
use crate::policy::Tokens;
use crate::upstream::Upstream;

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
    trial: Option<ScratchStorage>,
    drill: Option<Drill>,
}

pub fn run(Args { json, serve: args }: Args, file: Option<config::File>) -> Result<ExitCode> {
    args.log.start_if_debugging();
    let mut report = Report::new(json);
    report.add("config", file.as_ref().map(files::config));
    report.add("policy", files::policy(&args.policy));
    let tokens = files::tokens(&args, &mut report);
    report.add("tls", tls::certificate(&args));
    let upstream = login::parse(&args).map_err(|failure| report.add("upstream", [failure])).ok();

    let runtime = tokio::runtime::Runtime::new().context("cannot start")?;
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
        Some((main, recovery)) => {
            drill::check(args, main, recovery, &mut scratch.drill, report).await
        }
        None => {
            report.add("drill", [Finding::skipped("it needs the upstream and snapshot storage")]);
        }
    }
}
