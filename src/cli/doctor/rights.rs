//! Whether agents' roles have too many rights, and snapshots and undo enough.

use serde::Deserialize;

use super::login;
use super::login::Login;
use super::report::{Finding, Report, counted, listed};
use super::step::with_timeout;
use crate::policy::Scope;
use crate::sql::quote_ident;
use crate::text::shell_word;
use crate::upstream::{LoginName, Session, SessionError, Upstream, from_json};

/// A fix names no more tables than this.
const MAX_TABLES: usize = 10;

/// Tables' names come quoted.
#[derive(Deserialize)]
struct Rights {
    /// The role, or one that it can become, that has rights over the whole server.
    power: Option<String>,
    reads: usize,
    writes: usize,
    /// Tables that it can change and cannot read.
    unreadable: Vec<String>,
    other_owners: Vec<OtherOwner>,
    undo_connects: bool,
    undo_has_temporary: bool,
    track_counts: bool,
}

/// A table owner that undo cannot act as, and those of its tables that the role can change.
#[derive(Deserialize)]
struct OtherOwner {
    owner: String,
    is_superuser: bool,
    tables: Vec<String>,
}

struct Role<'a> {
    name: &'a str,
    /// How to connect to its database.
    upstream: &'a Upstream,
    /// The role that undoes its statements.
    undoer: &'a str,
    /// Who runs as it, and the name of their token; `None` if only operators do.
    agents: Option<(String, &'a str)>,
}

pub async fn check(main: &Login, logins: &[Login], pass_through: &[String], report: &mut Report) {
    let main_tenant = main.upstream.login_name().tenant(&main.role);
    let of_tokens = logins.iter().filter(|login| login.works).map(|login| {
        let Login { upstream, tokens, is_agents, role, .. } = login;
        let agents = tokens.iter().filter(|token| !token.allows(Scope::Admin));
        let names: Vec<_> = agents.map(|token| token.name.as_str()).collect();
        let agents = match names.first() {
            Some(first) => Some((format!("agents ({})", listed(&names)), *first)),
            None => (*is_agents && logins.len() == 1).then(|| ("agents".to_owned(), "NAME")),
        };
        let is_mains = upstream.server() == main.upstream.server()
            && upstream.login_name().tenant(role) == main_tenant;
        let undoer = if is_mains { &main.role } else { role };
        Role { name: role, upstream, undoer, agents }
    });
    let passing = pass_through.iter().map(|name| {
        let agents = Some(("pass-through logins".to_owned(), "NAME"));
        // A login such as `agent.REF` is the role `agent`.
        let is_routed =
            main_tenant.is_named() && LoginName::new(name, "").apparent_tenant() == main_tenant;
        let name =
            name.rsplit_once(['.', '@']).filter(|_| is_routed).map_or(&**name, |(role, _)| role);
        Role { name, upstream: &main.upstream, undoer: &main.role, agents }
    });
    for role in of_tokens.chain(passing) {
        match with_timeout(role.rights()).await {
            Ok(Some(rights)) => report.add("rights", role.findings(&rights)),
            // It has been dropped since its last login.
            Ok(None) => {}
            Err(error) => {
                let message = format!("cannot read the rights of {}: {error}", role.quoted());
                let fix = "pghold reads the catalog as each role; give back SELECT on pg_catalog's tables.";
                report.add("rights", [Finding::failure(message, fix)]);
            }
        }
    }
}

impl Role<'_> {
    async fn rights(&self) -> Result<Option<Rights>, SessionError> {
        let mut session = login::connect(self.upstream).await?;
        let rows = session.query(include_str!("rights.sql"), &[self.name, self.undoer]).await?;
        Ok(from_json(&rows)?.pop())
    }

    fn quoted(&self) -> String {
        quote_ident(self.name)
    }

    fn findings(&self, rights: &Rights) -> Vec<Finding> {
        let (role, undoer) = (self.quoted(), quote_ident(self.undoer));
        let database = quote_ident(self.upstream.database());
        let mut findings = Vec::from_iter(self.too_powerful(rights));
        if !rights.track_counts {
            let message = "track_counts is off, so pghold cannot measure a write, and refuses it";
            let fix = "As a superuser, set it on in postgresql.conf, or for this role:";
            let sql = format!("ALTER ROLE {role} IN DATABASE {database} SET track_counts = on;");
            findings.push(Finding::failure(message, fix).command(sql));
        }
        for (has, right) in
            [(rights.undo_connects, "CONNECT"), (rights.undo_has_temporary, "TEMPORARY")]
        {
            if !has && rights.writes > 0 {
                let message =
                    format!("undo connects as {undoer}, which lacks {right} on {database}");
                let sql = format!("GRANT {right} ON DATABASE {database} TO {undoer};");
                findings.push(Finding::failure(message, "As the database's owner:").command(sql));
            }
        }
        findings.extend(rights.other_owners.iter().map(|owner| self.cannot_undo(owner)));
        if !rights.unreadable.is_empty() {
            let tables = listed(&rights.unreadable);
            let message =
                format!("{role} can change {tables} without SELECT, which a snapshot needs");
            let tables = rights.unreadable[..rights.unreadable.len().min(MAX_TABLES)].join(", ");
            let finding = Finding::warning(message, "If it may read them, as their owner:");
            findings.push(finding.command(format!("GRANT SELECT ON {tables} TO {role};")));
        }
        if findings.is_empty() {
            let changes = match rights.writes {
                0 => "none".to_owned(),
                count => format!("{count}, all of which {undoer} can restore"),
            };
            let reads = counted(rights.reads, "table");
            findings.push(Finding::ok(format!(
                "in {database}, {role} can read {reads} and change {changes}"
            )));
        }
        findings
    }

    fn too_powerful(&self, rights: &Rights) -> Option<Finding> {
        let (power, (agents, token)) = rights.power.as_ref().zip(self.agents.as_ref())?;
        let what = match power == self.name {
            true => "a superuser".to_owned(),
            false => format!("a member of {}", quote_ident(power)),
        };
        let message = format!(
            "{agents} run as {}, {what}, so Postgres stops nothing that pghold misses",
            self.quoted()
        );
        let (server, database) = (self.upstream.server(), self.upstream.database());
        let url = shell_word(&format!("postgres://agent:PASSWORD@{server}/{database}"));
        let finding = Finding::warning(
            message,
            "Give each a new token, with a role that has only what it needs:",
        )
        .command("CREATE ROLE agent LOGIN PASSWORD 'PASSWORD';")
        .command("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO agent;");
        let token = shell_word(token);
        let finding = match &*token {
            "NAME" => finding,
            _ => finding.command(format!("pghold token revoke {token}")),
        };
        Some(finding.command(format!("pghold token create {token} --upstream {url}")))
    }

    fn cannot_undo(&self, OtherOwner { owner, is_superuser, tables }: &OtherOwner) -> Finding {
        let (owner, undoer) = (quote_ident(owner), quote_ident(self.undoer));
        let message = format!(
            "{} can change {}, but undo connects as {undoer}, which cannot act for the owner {owner}",
            self.quoted(),
            listed(tables),
        );
        let caution = "Agents with no upstream of their own gain these rights too.";
        if *is_superuser {
            let fix = format!(
                "The owner is a superuser, so as that role hand the tables over. {caution}"
            );
            let moves = tables.iter().take(MAX_TABLES);
            let moves = moves.map(|table| format!("ALTER TABLE {table} OWNER TO {undoer};"));
            return moves.fold(Finding::failure(message, fix), Finding::command);
        }
        Finding::failure(message, format!("Make it a member that inherits. {caution}"))
            .command(format!("ALTER ROLE {undoer} INHERIT;"))
            .command(format!("GRANT {owner} TO {undoer};"))
    }
}
