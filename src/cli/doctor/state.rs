//! Checks the data folder and the store, and that agents cannot reach a store in Postgres.

use std::cmp::Ordering;
use std::path::Path;

use rustix::fs::{Access, access};
use rustix::process::geteuid;

use super::login::Login;
use super::report::{Finding, Report};
use super::step::with_timeout;
use super::{folder, login, tls};
use crate::cli::serve::state;
use crate::cli::{data_dir, serve};
use crate::sql::quote_ident;
use crate::store::{DataFolder, DatabaseSuitability, StateSummary};
use crate::upstream::{Pooling, StateDbCheck, StateDbExposed, Upstream};

/// Returns the roles of recent pass-through logins.
pub async fn check(args: &serve::Args, logins: &[Login], report: &mut Report) -> Vec<String> {
    let examined = async {
        let (own, is_used) = own(&args.data_dir, report)?;
        match (&args.state, DataFolder::state_url(&args.data_dir)) {
            (None, None) => Ok((own, args.data_dir.join(StateSummary::FILE).display().to_string())),
            (None, Some(url)) => Err(Finding::failure(
                format!("this data folder's state is in {url}"),
                "Give that URL, with its password, as --state.",
            )),
            (Some(_), _) if is_used => {
                let folder = folder::word(&args.data_dir);
                let message = format!("{folder} holds state of its own, which --state would drop");
                Err(Finding::failure(
                    message,
                    "Choose another --data-dir, or stop the server and run:",
                )
                .command(format!("pghold state move --data-dir {folder} --state URL")))
            }
            (Some(url), _) => {
                let url = state::parse(url, args.allow_cleartext_passwords).map_err(|cause| {
                    Finding::failure(
                        cause.to_string(),
                        "Give --state postgres://user:password@host:5432/database.",
                    )
                })?;
                let found = shared(&url, report).await?;
                if args.data_dir.join(data_dir::SERVER_ID).exists()
                    && let Ok(node) = data_dir::server_id(&args.data_dir)
                {
                    let fix = "Give --state the database that this node has used.";
                    DataFolder::check_same(&args.data_dir, &node, &url, &found)
                        .map_err(|error| Finding::failure(error.to_string(), fix))?;
                }
                report.add("state", state_db_check(&url, logins).await);
                Ok((found, url.to_string()))
            }
        }
    };
    let (finding, roles) = match examined.await {
        Ok((found, place)) => (format(&found, &place), found.agent_roles),
        Err(failure) => (failure, Vec::new()),
    };
    report.add("state", [finding]);
    roles
}

/// The folder's own store, and whether it holds anything.
fn own(data: &Path, report: &mut Report) -> Result<(StateSummary, bool), Finding> {
    folder::writable(data, "--data-dir")?;
    if let Some(owner) = folder::other_owner(data).filter(|_| geteuid().is_root()) {
        let message =
            format!("{} is user {owner}'s, and root can open what it cannot", data.display());
        let fix = format!("Run this as the server's user: sudo -u '#{owner}' pghold doctor ...");
        report.add("state", [Finding::warning(message, fix)]);
    }
    for name in [StateSummary::FILE, data_dir::OPERATOR_TOKEN, data_dir::SERVER_ID] {
        let path = data.join(name);
        let needed = if name == StateSummary::FILE { Access::WRITE_OK } else { Access::empty() };
        if let Err(error) = access(&path, Access::READ_OK | needed)
            && path.exists()
        {
            let fix = "Run this as the server's user, or make the files this user's:";
            let (user, data) = (geteuid().as_raw(), folder::word(data));
            return Err(Finding::failure(format!("{}: {error}", path.display()), fix)
                .command(format!("sudo chown -R {user} {data} && chmod -R u+rw {data}")));
        }
    }
    // These readers create a missing file, so call them only if it exists.
    let if_there = |name, read: fn(&Path) -> Result<String, String>| {
        let problem = data.join(name).exists().then(|| read(data).err()).flatten();
        problem.map(|problem| {
            Finding::failure(problem, "Restore the file from a backup, or delete it.")
        })
    };
    report.add("state", if_there(data_dir::OPERATOR_TOKEN, data_dir::operator_token));
    report.add("state", if_there(data_dir::SERVER_ID, data_dir::server_id));
    StateSummary::sqlite(data).map_err(|error| {
        let fix = format!(
            "Restore it in {} from a backup, or choose another --data-dir.",
            data.display()
        );
        Finding::failure(error.to_string(), fix)
    })
}

async fn shared(url: &Upstream, report: &mut Report) -> Result<StateSummary, Finding> {
    let connected = login::examine(url).await;
    let login::Connected { mut session, privacy, pooling, .. } =
        connected.map_err(|error| login::refused(url, "--state", &error))?;
    if pooling == Pooling::Shared {
        return Err(login::shared_backends(url, "--state"));
    }
    report.add("tls", [tls::towards(&url.server(), "--state", privacy)]);
    let (found, fitness) =
        with_timeout(StateSummary::postgres(&mut session)).await.map_err(|error| {
            let fix = "Give --state a database in which only pghold has made the schema pghold.";
            Finding::failure(format!("cannot read {url}: {error}"), fix)
        })?;
    unfit(url, &fitness).map_or(Ok(found), Err)
}

fn unfit(url: &Upstream, fitness: &DatabaseSuitability) -> Option<Finding> {
    let (role, database) = (quote_ident(url.user()), quote_ident(url.database()));
    if fitness.is_read_only {
        let fix = "Give --state the primary, and a role without default_transaction_read_only.";
        return Some(Finding::failure(format!("{url} is read-only"), fix));
    }
    if !fitness.takes_any_text() {
        let message = format!("{url} has the encoding {}", fitness.encoding);
        let sql = format!(
            "CREATE DATABASE pghold_state OWNER {role} ENCODING 'UTF8' TEMPLATE template0;"
        );
        return Some(Finding::failure(message, "Give --state another database:").command(sql));
    }
    (!fitness.has_rights).then(|| match &fitness.schema_owner {
        Some(owner) => Finding::failure(
            format!("the schema pghold in {database} is not {role}'s"),
            format!("Log in as {} in the URL of --state.", quote_ident(owner)),
        ),
        None => Finding::failure(
            format!("{role} may not create a schema in {database}"),
            "As its owner:",
        )
        .command(format!("ALTER DATABASE {database} OWNER TO {role};")),
    })
}

async fn state_db_check(url: &Upstream, logins: &[Login]) -> Vec<Finding> {
    let state_db_check = match with_timeout(StateDbCheck::new(url)).await {
        Ok(state_db_check) => state_db_check,
        Err(error) => return vec![login::refused(url, "--state", &error)],
    };
    let (mut findings, mut is_whole) = (Vec::new(), !logins.is_empty());
    for Login { upstream, works, .. } in logins.iter().filter(|login| login.is_agents) {
        is_whole &= works;
        let (role, database) = (upstream.user(), upstream.database());
        let check = async { Ok(state_db_check.check(upstream, role, database).await) };
        if *works
            && let Err(exposed) = with_timeout(check)
                .await
                .unwrap_or_else(|late| Err(StateDbExposed::Unknown(role.into(), late)))
        {
            findings.push(Finding::failure(exposed.to_string(), StateDbExposed::FIX));
        }
    }
    if findings.is_empty() {
        findings.push(match is_whole {
            true => Finding::ok("no agent's token can reach the state"),
            false => {
                Finding::skipped("whether agents can reach the state: it needs every upstream")
            }
        });
    }
    findings
}

fn format(StateSummary { format, current_format, .. }: &StateSummary, place: &str) -> Finding {
    match format.cmp(current_format) {
        _ if *format == 0 => {
            Finding::ok(format!("{place}: none yet; the first start can create it"))
        }
        Ordering::Equal => Finding::ok(format!("{place}: format {format}")),
        Ordering::Less => Finding::warning(
            format!(
                "{place} has format {format}; the next start makes it {current_format}, which an older pghold cannot read"
            ),
            "Back it up before that start.",
        ),
        Ordering::Greater => Finding::failure(
            format!(
                "a newer pghold wrote {place} (format {format}; this one reads up to {current_format})"
            ),
            "Upgrade pghold.",
        ),
    }
}
