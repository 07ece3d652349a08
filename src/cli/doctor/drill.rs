//! Destroys a scratch table through a gateway in this process, and undoes that.
//!
//! The gateway has the real upstream and snapshot storage, but a store, a token
//! and a policy of its own: no operator hears of it, and it listens on nothing.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;
use tempfile::TempDir;

use super::login;
use super::login::Login;
use super::report::{Finding, Report};
use super::step::{Failure, with_timeout};
use crate::approval::{Approvals, Operator, Verdict};
use crate::cli::serve::tokens;
use crate::cli::{data_dir, serve};
use crate::gate::Gate;
use crate::policy::Policy;
use crate::recovery::{Progress, Recovery, UndoOptions};
use crate::service::UndoRequest;
use crate::sql::quote_ident;
use crate::store::{DataFolder, random_code};
use crate::upstream::{Isolated, Session, SessionError, Upstream, from_json};
use crate::wire::{self, InProcessClient, QueryOutcome, Results};

const AGENT: &str = "doctor-agent";
const OPERATOR: &str = "doctor";
/// No drill takes this long, so an older table is not another doctor's.
const ABANDONED_AFTER_SECONDS: i64 = 600;

#[derive(Deserialize)]
struct Preconditions {
    is_read_only: bool,
    schema: Option<String>,
    left: Vec<String>,
}

pub struct Drill {
    upstream: Upstream,
    /// Quoted, with its schema.
    table: String,
    /// Holds the store.
    folder: TempDir,
}

pub async fn check(
    args: &serve::Args,
    main: &Login,
    recovery: Recovery,
    scratch: &mut Option<Drill>,
    report: &mut Report,
) {
    let drill = match with_timeout(Drill::plan(main, report)).await {
        Ok(Some(drill)) => scratch.insert(drill),
        Ok(None) => return,
        Err(error) => return report.add("drill", [failed("cannot begin", &error)]),
    };
    let mut step = "cannot make a scratch table".to_owned();
    let finding = match with_timeout(drill.run(args, recovery, &mut step)).await {
        Ok(()) => {
            Finding::ok("a DELETE and a DROP TABLE were held, approved, run and undone exactly")
        }
        Err(error) => failed(&step, &error),
    };
    report.add("drill", [finding]);
}

fn failed(step: &str, error: &Failure) -> Finding {
    let fix = "Mend that cause, and any failure above. --log-level debug shows more.";
    Finding::failure(format!("{step}: {error}"), fix)
}

impl Drill {
    /// `None`, with the reason reported, if the drill cannot run here.
    async fn plan(
        Login { upstream, role, .. }: &Login,
        report: &mut Report,
    ) -> Result<Option<Self>, Failure> {
        let (mut session, now) = (login::connect(upstream).await?, Timestamp::now().as_second());
        let before = (now - ABANDONED_AFTER_SECONDS).to_string();
        let found = from_json(&session.query(include_str!("drill.sql"), &[&before]).await?)?.pop();
        let Preconditions { is_read_only, schema, left } =
            found.ok_or("the catalog gave no answer")?;
        for table in left {
            let finding =
                Finding::warning(format!("a drill that was killed left {table}"), "Drop it:");
            report.add("drill", [finding.command(format!("DROP TABLE {table};"))]);
        }
        let role = quote_ident(role);
        let obstacle = match (schema, TempDir::with_prefix("pghold-doctor-")) {
            _ if is_read_only => Finding::warning(
                format!(
                    "not run: the sessions of {role} are read-only, so nothing can be undone either"
                ),
                "If agents are to write, give --upstream the primary and not a standby, and:",
            )
            .command(format!("ALTER ROLE {role} SET default_transaction_read_only = off;")),
            (None, _) => Finding::warning(
                format!("not run: {role} may not create a table in any schema"),
                "If agents are to write, give it a schema for the scratch table:",
            )
            .command(format!("CREATE SCHEMA pghold_doctor AUTHORIZATION {role};")),
            (_, Err(error)) => Finding::failure(
                format!("cannot make a temporary folder: {error}"),
                "Set TMPDIR to a folder that this user can write to.",
            ),
            (Some(schema), Ok(folder)) => {
                let name = format!("pghold_doctor_{now}_{}", random_code()?.to_lowercase());
                let table = format!("{}.{name}", quote_ident(&schema));
                return Ok(Some(Self { upstream: upstream.clone(), table, folder }));
            }
        };
        report.add("drill", [obstacle]);
        Ok(None)
    }

    /// Keeps `step` set to the message to report if the current step fails.
    async fn run(
        &self,
        args: &serve::Args,
        recovery: Recovery,
        step: &mut String,
    ) -> Result<(), Failure> {
        let (table, mut own) = (&self.table, login::connect(&self.upstream).await?);
        // Unlogged, so that no publication sends its rows to a subscriber that lacks the table.
        let create = format!(
            "CREATE UNLOGGED TABLE {table} (id int PRIMARY KEY, note text DEFAULT 'none', amount float8)"
        );
        let fill = format!(
            "INSERT INTO {table} SELECT n, nullif(repeat(E'a\\t\\\\', n % 5), ''), n / 7.0
             FROM generate_series(1, 100) n"
        );
        // An event trigger may let a table be made, and not dropped.
        let drop = format!("DROP TABLE {table}");
        own.batch(&["SAVEPOINT trial", &create, &drop, "ROLLBACK TO trial"]).await?;
        own.batch(&[&create, &fill]).await?;
        let original = self.contents(&mut own).await?;

        *step = "cannot start a gateway".into();
        let (gate, mut agent) = self.start(args, recovery).await?;
        for (name, sql) in [
            ("DELETE", format!("DELETE FROM {table} WHERE id > 20")),
            ("DROP TABLE", format!("DROP TABLE {table}")),
        ] {
            *step = format!("a {name} was not held with a snapshot");
            let token = hold(&mut agent, &sql).await?;
            expect(self.contents(&mut own).await? == original, "the table has changed")?;

            *step = format!("a {name} could not be approved and run");
            let now = Timestamp::now();
            let request =
                gate.approvals.by_token(&token, now).await?.ok_or("its request is lost")?;
            let operator = Operator { name: OPERATOR, approver: None, note: None };
            gate.approvals.decide(&request, Verdict::Approve, operator, now).await?;
            let sql = format!("/* pghold snapshot_id={token} */ {sql}");
            match agent.query(&sql, &mut Results::default()).await {
                QueryOutcome { error: None, transaction: Some(_) } => {}
                ending => return Err(cause(ending)),
            }
            expect(self.contents(&mut own).await? != original, "the table has not changed")?;

            *step = format!("a {name} was not undone");
            let (options, progress) = (UndoOptions::default(), &Progress::default());
            gate.undo(&request.id, UndoRequest { by: OPERATOR, options, progress }).await?;
            expect(self.contents(&mut own).await? == original, "the table is not as it was")?;
        }
        agent.close().await;
        Ok(())
    }

    async fn start(
        &self,
        args: &serve::Args,
        recovery: Recovery,
    ) -> Result<(Arc<Gate>, InProcessClient), Failure> {
        let entry =
            json!({"name": AGENT, "token": data_dir::new_token()?, "scopes": ["query:execute"]});
        let tokens = tokens::parse("tokens.json", &json!({"tokens": [entry]}).to_string())?;
        let identity = tokens.by_name(AGENT).ok_or("its token is lost")?;
        let tokens = Arc::new(ArcSwap::from_pointee(tokens));
        let policy = Arc::new(ArcSwap::from_pointee(Policy::default()));
        let store = Arc::new(DataFolder::take(self.folder.path())?.open_sqlite()?);
        let approvals = Approvals::on(store, policy.clone(), args.audit.limits(), Timestamp::now());
        let (approvals, lock_timeout) = (Arc::new(approvals.await?), args.storage.lock_timeout);
        let gate =
            Gate::new(self.upstream.clone(), policy, tokens, approvals, recovery, lock_timeout);
        let gate = Arc::new(gate);
        let settings = wire::Settings {
            listen: Vec::new(),
            tls: None,
            pass_through: false,
            allow_cleartext_passwords: false,
            threads: Some(1),
            limits: args.limits.wire(),
        };
        let relay_pool = wire::Server::bind(settings, gate.clone())?.relay_pool();
        let settings = [("application_name", "pghold doctor"), ("client_encoding", "UTF8")];
        Ok((gate, relay_pool.connect(&identity, &settings).await.map_err(cause)?))
    }

    /// Its rows, columns, defaults, indexes, owner and grants; nothing if it does not exist.
    async fn contents(&self, own: &mut Isolated) -> Result<Vec<Option<String>>, SessionError> {
        let mut found = own.query(include_str!("table.sql"), &[&self.table]).await?;
        if !found.is_empty() {
            found.extend(
                own.query(&format!("SELECT t::text FROM {} t ORDER BY id", self.table), &[])
                    .await?,
            );
        }
        Ok(found.concat())
    }

    /// Drops the table, whatever became of the drill.
    pub async fn clear(self) -> Result<(), Finding> {
        let sql = format!("DROP TABLE IF EXISTS {};", self.table);
        let clear = async {
            let backends = self.upstream.backends().all();
            let pids: Vec<_> = backends.iter().map(|backend| backend.pid).collect();
            let (mut own, pids) = (login::connect(&self.upstream).await?, json!(pids).to_string());
            // A statement that was cut off may yet commit the table.
            let busy = "SELECT '' FROM pg_stat_activity
                WHERE to_jsonb(pid) <@ $1::jsonb AND pid <> pg_backend_pid() AND state <> 'idle'";
            while !own.query(busy, &[&pids]).await?.is_empty() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            if !own.query(include_str!("table.sql"), &[&self.table]).await?.is_empty() {
                own.batch(&[&sql]).await?;
            }
            Ok::<_, SessionError>(())
        };
        with_timeout(clear).await.map_err(|error| {
            Finding::failure(format!("its scratch table may be left: {error}"), "Drop it:")
                .command(&sql)
        })
    }
}

/// Sends a statement that should be held, and returns its approval's token.
async fn hold(agent: &mut InProcessClient, sql: &str) -> Result<String, Failure> {
    let ending = agent.query(sql, &mut Results::default()).await;
    let held = ending.error.as_ref().filter(|error| error.code == "PH001");
    let detail = held.and_then(|held| serde_json::from_str(held.detail.as_ref()?).ok());
    let detail: serde_json::Value = detail.unwrap_or_default();
    detail["snapshot_id"].as_str().map(str::to_owned).ok_or_else(|| cause(ending))
}

fn cause(ending: QueryOutcome) -> Failure {
    match ending {
        QueryOutcome { error: Some(error), .. } => error.message.into(),
        QueryOutcome { transaction: None, .. } => "the connection ended".into(),
        QueryOutcome { .. } => "it ran".into(),
    }
}

fn expect(holds: bool, otherwise: &str) -> Result<(), Failure> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}
