//! Notices an agent's role connected to Postgres around the gateway.
//!
//! A session is pghold's if some node lists its process ID; its `application_name`
//! is not trusted. Each node publishes its list several times between two
//! polls, so a session that is unlisted in two polls in a row belongs to no node.

mod roles;
mod visit;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::Timestamp;

pub use self::roles::{Blind, Server, watched};
pub use self::visit::Visit;
use crate::approval::Bypass;
use crate::catalog::{Login, Origin};
use crate::gate::{Caller, Gate};
use crate::store::{SessionId, StoreError, random_code};
use crate::text::printable;
use crate::upstream::{Backend, ListedBackend, Upstream};

const PUBLICATIONS_PER_LOOK: u32 = 4;
/// An unchanged list is renewed at this age, and lapses at three times it.
const RENEW_AFTER: Duration = Duration::from_secs(30);
/// A role's pass-through logins are stored no more often than this.
const NOTE_ROLE_EVERY: Duration = Duration::from_secs(3600);
/// While Postgres cannot be asked which backends are gone, no more than these are kept.
const MAX_LOOSE: usize = 10_000;

/// Whose roles are watched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scope {
    Off,
    #[default]
    Agents,
    /// The `--upstream` role too.
    All,
}

pub struct Settings {
    pub scope: Scope,
    pub ignored: Vec<String>,
    pub every: Duration,
    /// Where a [`Visit`] is announced.
    pub folder: PathBuf,
}

impl Caller {
    /// Lists the backend that Postgres has given this client as pghold's.
    pub fn list_backend(&self, upstream: &Upstream, pid: i32) -> ListedBackend {
        let role = if self.token.is_some() { upstream.user() } else { &self.agent.id };
        if self.token.is_none() {
            let mut stored = self.gate.pass_through_roles.entry(role.to_owned()).or_default();
            stored.take_if(|at| at.elapsed() > NOTE_ROLE_EVERY);
        }
        upstream.backends().list_backend(Backend { role: role.to_owned(), pid })
    }
}

/// The sessions that no node listed at the last poll.
type Suspects = HashSet<Backend>;

impl Gate {
    /// Runs until dropped.
    pub async fn watch_for_bypass(&self, settings: &Settings) {
        match (Some(settings).filter(|settings| settings.scope != Scope::Off), random_code()) {
            (Some(settings), Ok(node)) => {
                tokio::join!(
                    self.keep_publishing(settings, &node),
                    self.keep_looking(settings, &node)
                );
            }
            (Some(_), Err(error)) => tracing::error!("cannot watch for bypasses: {error}"),
            (None, _) => {}
        }
        let backends = self.upstream.backends();
        loop {
            backends.disconnected().iter().for_each(|backend| backends.forget(backend));
            tokio::time::sleep(RENEW_AFTER).await;
        }
    }

    /// It never backs off: other nodes would take this one's new clients for bypasses.
    async fn keep_publishing(&self, settings: &Settings, node: &str) {
        let pause = (settings.every / PUBLICATIONS_PER_LOOK).min(RENEW_AFTER);
        let (mut published, mut at) = (BTreeSet::new(), Instant::now());
        let mut complaints = Complaints::default();
        loop {
            let publish = async {
                let (backends, now) = (self.upstream.backends().all(), Timestamp::now());
                if backends != published || (!backends.is_empty() && at.elapsed() > RENEW_AFTER) {
                    let lasting = RENEW_AFTER * 3;
                    self.approvals.publish_backends(node, backends.clone(), lasting, now).await?;
                    (published, at) = (backends, Instant::now());
                }
                self.store_pass_through_roles(now).await
            };
            let failure = publish.await.err();
            complaints.log(failure.map(|e| format!("cannot publish this node's backends: {e}")));
            tokio::time::sleep(pause).await;
        }
    }

    async fn store_pass_through_roles(&self, now: Timestamp) -> Result<(), StoreError> {
        let roles = &self.pass_through_roles;
        let due: Vec<String> =
            roles.iter().filter(|role| role.is_none()).map(|role| role.key().clone()).collect();
        for role in due {
            self.approvals.note_agent_role(&role, now).await?;
            roles.insert(role, Some(Instant::now()));
        }
        Ok(())
    }

    async fn keep_looking(&self, settings: &Settings, node: &str) {
        let (backends, mut suspects) = (self.upstream.backends(), Suspects::new());
        let mut complaints = Complaints::default();
        loop {
            // Taken first: a backend that starts during the poll is missing from it, and not gone.
            let disconnected = backends.disconnected();
            let mut round = Round { earlier: suspects, ..Round::default() };
            if let Err(error) = self.look(settings, node, &mut round).await {
                round.problems.push(format!("cannot look for bypasses: {error}"));
                round.incomplete = true;
            }
            if !round.incomplete || disconnected.len() > MAX_LOOSE {
                let gone = disconnected.iter().filter(|backend| !round.present.contains(backend));
                gone.for_each(|backend| backends.forget(backend));
            }
            complaints.log(round.problems);
            suspects = round.suspects;
            tokio::time::sleep(settings.every).await;
        }
    }

    async fn look(
        &self,
        settings: &Settings,
        node: &str,
        round: &mut Round,
    ) -> Result<(), StoreError> {
        let pass_through = self.approvals.agent_roles(Timestamp::now()).await?;
        let servers = watched(&self.upstream, &self.tokens.load(), &pass_through, settings);
        if servers.is_empty() {
            return Ok(());
        }
        let backends = self.upstream.backends();
        let elsewhere = self.approvals.backends_elsewhere(node, Timestamp::now()).await?;
        let visiting = Visit::pids(&settings.folder);
        let is_ours = |Login { backend, .. }: &Login| {
            backends.contains(backend)
                || elsewhere.contains(backend)
                || visiting.contains(&backend.pid)
        };
        for server in servers {
            let logins = match server.look(is_ours).await {
                Ok(logins) => logins,
                Err(why) => {
                    let name = server.upstream.server();
                    round.problems.push(format!("cannot look for bypasses on {name}: {why}"));
                    round.incomplete |= matches!(why, Blind::Failed(_));
                    continue;
                }
            };
            round.present.extend(logins.iter().map(|login| login.backend.clone()));
            let (ours, mut others): (Vec<_>, Vec<_>) = logins.into_iter().partition(is_ours);
            ours.iter().for_each(|login| backends.list_foreign(login.backend.clone()));
            others.retain(|login| !may_work_for(login, &ours));
            round.suspects.extend(others.iter().map(|login| login.backend.clone()));
            others.retain(|login| round.earlier.contains(&login.backend));
            self.report(&server, &others).await?;
        }
        Ok(())
    }

    async fn report(&self, server: &Server, logins: &[Login]) -> Result<(), StoreError> {
        let mut groups = BTreeMap::<_, Vec<&Login>>::new();
        for login in logins {
            groups.entry((login.backend.role.as_str(), address(login))).or_default().push(login);
        }
        for ((role, address), group) in groups {
            let (Some(first), Some(watched)) = (group.first(), server.roles.get(role)) else {
                continue;
            };
            let sessions = group.iter().copied().map(mark).collect();
            let bypass =
                Bypass { role, address, sessions, message: describe(first, &server.upstream) };
            for agent in &watched.agents {
                if self.approvals.report_bypass(agent, &bypass, Timestamp::now()).await? {
                    tracing::warn!(agent = agent.id, "{}", bypass.message);
                }
            }
        }
        Ok(())
    }
}

/// Polls every server once.
#[derive(Default)]
struct Round {
    earlier: Suspects,
    suspects: Suspects,
    present: HashSet<Backend>,
    /// A backend that is not `present` may yet be there.
    incomplete: bool,
    problems: Vec<String>,
}

/// Logs a problem when it begins, and not each time that it is met.
#[derive(Default)]
struct Complaints(Vec<String>);

impl Complaints {
    fn log(&mut self, problems: impl IntoIterator<Item = String>) {
        let earlier = std::mem::replace(&mut self.0, problems.into_iter().collect());
        for problem in self.0.iter().filter(|problem| !earlier.contains(problem)) {
            tracing::warn!("{problem}");
        }
    }
}

/// Whether a row whose kind is hidden could be a parallel worker of one of `ours`.
fn may_work_for(login: &Login, ours: &[Login]) -> bool {
    let could_lead = |leader: &Login| {
        leader.has_snapshot
            && (&leader.backend.role, &leader.database, &leader.label)
                == (&login.backend.role, &login.database, &login.label)
    };
    login.origin.is_none() && login.has_snapshot && ours.iter().any(could_lead)
}

fn mark(login: &Login) -> SessionId {
    (login.backend.pid, login.origin.as_ref().map(|origin| origin.started))
}

fn address(login: &Login) -> &str {
    match &login.origin {
        Some(Origin { address: Some(address), .. }) => address,
        Some(_) => "a Unix socket",
        None => "a hidden address",
    }
}

fn describe(login: &Login, upstream: &Upstream) -> String {
    let Login { backend: Backend { role, pid }, database, label, origin, .. } = login;
    let advice = match origin {
        Some(_) => String::new(),
        None => format!("; grant pg_read_all_stats to {} to see addresses", upstream.user()),
    };
    printable(&format!(
        "the role {role} is connected to {} around pghold, from {} \
         (pid {pid}, database {database}, application {label:?}){advice}",
        upstream.server(),
        address(login),
    ))
}
