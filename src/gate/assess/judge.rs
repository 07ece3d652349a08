//! Asks Postgres what a message means, and has policy decide each statement.
//!
//! It usually asks on the agent's connection, since only that knows the agent's `search_path`,
//! temporary tables and uncommitted DDL. It does so in a read-only savepoint that is rolled back.

use std::sync::Arc;

use super::later_counts::EarlierStatements;
use super::message::AssessedMessage;
use super::prepared::{assess_execute, cursor_source, stored_source};
use super::session_state::{SessionOptions, context, options, parameters};
use super::statement::{AssessedStatement, RunMode};
use super::temp_tables::TempTables;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Form, Message, Stop};
use crate::gate::refusal::Refusal;
use crate::gate::shared::catalog_cache::CatalogView;
use crate::gate::shared::earlier_runs::Observed;
use crate::policy::Policy;
use crate::risk::{self, Assessment, CodeMap, FIRST_USER_OID, Mentions, Operation, RiskLevel};
use crate::sql::Control;
use crate::upstream::{Bound, OwnSession, Savepoint, Session};

pub const INSPECT: Savepoint = Savepoint("pghold_inspect");

/// Begins the transaction of an inspection on a connection of pghold's own. It is never committed.
pub const BEGIN_OWN: [&str; 3] = [
    "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY",
    "SET LOCAL statement_timeout = '10s'",
    "SET LOCAL standard_conforming_strings = on",
];

pub struct Inspection<'a> {
    pub caller: &'a Caller,
    pub policy: Arc<Policy>,
    pub message: &'a Message,
    pub view: CatalogView,
    /// Code has run in the transaction, and may have opened cursors that run more.
    pub cursors_run_code: bool,
    pub observed: Observed,
}

impl<'a> Inspection<'a> {
    /// For a connection of pghold's own, after `BEGIN_OWN`.
    pub async fn on_own_connection(
        caller: &'a Caller,
        policy: Arc<Policy>,
        message: &'a Message,
        observed: Observed,
        session: &mut OwnSession,
    ) -> Result<Self, Stop> {
        let catalog = caller.catalog_cache().take(session, None).await?;
        caller.catalog_cache().publish(&catalog);
        let view = CatalogView { catalog, may_be_stale: false };
        Ok(Self { caller, policy, message, view, cursors_run_code: false, observed })
    }

    /// Completes and decides every statement's assessment. A transaction block must be open.
    pub async fn run(
        &self,
        connection: &mut dyn Connection,
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<SessionOptions, Stop> {
        INSPECT.begin_read_only(connection.session(), &[]).await?;
        let options = match check_is_one_statement(connection, self.message, assessed).await {
            Ok(()) => self.ask(connection.session(), assessed).await,
            Err(stop) => Err(stop),
        };
        INSPECT.end(connection.session(), options).await
    }

    /// As `run`, for text that Postgres has parsed already.
    pub async fn run_parsed(
        &self,
        session: &mut dyn Session,
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<SessionOptions, Stop> {
        INSPECT.begin_read_only(session, &[]).await?;
        let options = self.ask(session, assessed).await;
        INSPECT.end(session, options).await
    }

    /// A read that can reach code runs under the read-only guard. Where the guard
    /// could not contain that code, the statement is inspected instead.
    pub fn choose_run_modes(&self, assessed: &mut AssessedMessage<'_>) {
        let code = &self.view.catalog.code;
        let types = self.message.bound.parameters.iter().map(|parameter| parameter.type_oid);
        let types: Vec<u32> =
            types.filter(|oid| *oid >= FIRST_USER_OID && code.type_exposure(*oid).code).collect();
        let (mut after_ddl, mut cursors_run_code) = (false, self.cursors_run_code);
        for statement in &mut assessed.statements {
            let mentions = &statement.from_text.mentions;
            let by_type = types.iter().map(|oid| code.type_exposure(*oid));
            let exposure = by_type.fold(code.exposure(mentions), |all, one| all | one);
            statement.types.clone_from(&types);
            let unsure = !mentions.is_empty() && (after_ddl || self.view.may_be_stale);
            if exposure.code || unsure || (cursors_run_code && statement.from_text.moves_cursor()) {
                let spelled =
                    exposure.dynamic && spells_hazard(code, statement, &self.message.bound);
                statement.observed =
                    if spelled { Observed::WroteElsewhere } else { statement.observed };
                let hazard = exposure.hazard || spelled;
                // The guard would refuse the statement's own row locks and nextval calls.
                let guardable = statement.run_mode == RunMode::Direct
                    && statement.from_text.level == RiskLevel::Safe
                    && !hazard;
                statement.run_mode = if guardable { RunMode::Guarded } else { RunMode::Inspected };
                cursors_run_code = true;
            }
            after_ddl |= statement.from_text.changes_catalog();
        }
        // A held message is judged as a whole, so none of it may turn out to be a write only as it runs.
        if self.observed != Observed::Nothing || !assessed.is_harmless() {
            let guarded = assessed
                .statements
                .iter_mut()
                .filter(|statement| statement.run_mode == RunMode::Guarded);
            guarded.for_each(|statement| statement.run_mode = RunMode::Inspected);
        }
        let inspected = assessed
            .statements
            .iter_mut()
            .filter(|statement| statement.run_mode == RunMode::Inspected);
        inspected.for_each(|statement| statement.observed = statement.observed.max(self.observed));
    }

    async fn ask(
        &self,
        session: &mut dyn Session,
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<SessionOptions, Stop> {
        for index in 0..assessed.statements.len() {
            self.resolve_indirect(session, assessed, index).await?;
        }
        self.choose_run_modes(assessed);
        let (mut path_changed, mut temp_tables) = (false, TempTables::default());
        let mut earlier = EarlierStatements::default();
        for statement in &mut assessed.statements {
            // The message's later statements resolve their names by the new path.
            if matches!(&statement.parsed.control, Control::Set { name, .. } if name == "search_path")
            {
                session.batch(&[&statement.parsed.text]).await?;
                path_changed = true;
            }
            if statement.run_mode == RunMode::Inspected {
                self.refine(session, statement, &temp_tables).await?;
                earlier.qualify(session, statement).await?;
            }
            earlier.follow(statement);
            temp_tables.follow(&statement.from_text);
        }
        assessed.count_together(self.caller, &self.policy);
        if path_changed {
            INSPECT.reset_read_only(session, &[]).await?;
        }
        if assessed.statements.iter().all(AssessedStatement::is_allowed_outright)
            || assessed.block_reason().is_some()
        {
            return Ok(SessionOptions::default());
        }
        assessed.parameters =
            parameters(session, &self.message.bound, self.message.syntax.encoding).await?;
        if self.message.form != Form::Call {
            assessed.context = Some(context(session, self.message).await?);
        }
        options(session, assessed).await
    }

    /// Assesses an EXECUTE by its prepared statement, and a `set_config` by its bound values.
    async fn resolve_indirect(
        &self,
        session: &mut dyn Session,
        assessed: &mut AssessedMessage<'_>,
        index: usize,
    ) -> Result<(), Stop> {
        let (statement, from_text) =
            (assessed.statements[index].parsed, &assessed.statements[index].from_text);
        let (assessment, source) = if let Some(name) = &from_text.executes {
            let prepares = |statement: &AssessedStatement<'_>| matches!(&statement.parsed.control, Control::Prepare(n) if n == name);
            let here = assessed.statements[..index].iter().any(prepares).then_some(assessed.script);
            let stored = stored_source(session, name, self.message.syntax).await?;
            assess_execute(statement, stored.iter().chain(here), name)
                .map(|(assessment, text)| (assessment, Some(text)))?
        } else if self.message.form == Form::Execute
            && from_text.operations.contains(&(Operation::UnsafeSet, RiskLevel::High))
        {
            (risk::assess_bound(statement, &texts(&self.message.bound)), None)
        } else {
            return Ok(());
        };
        self.reassess(&mut assessed.statements[index], assessment, source);
        Ok(())
    }

    fn reassess(
        &self,
        statement: &mut AssessedStatement<'_>,
        assessment: Assessment,
        source: Option<String>,
    ) {
        let new = AssessedStatement::assessed(statement.parsed, assessment, |a| {
            self.caller.decide(&self.policy, a)
        });
        *statement = AssessedStatement {
            source,
            observed: statement.observed,
            types: std::mem::take(&mut statement.types),
            ..new
        };
    }

    async fn refine(
        &self,
        session: &mut dyn Session,
        statement: &mut AssessedStatement<'_>,
        temp_tables: &TempTables,
    ) -> Result<(), Stop> {
        let mut bound = self.policy.impact_analysis_enabled.then_some(&self.message.bound);
        if statement.from_text.moves_cursor() {
            match cursor_source(session, statement.parsed, self.message.syntax).await? {
                Some(query) => self.reassess(statement, risk::assess(&query), Some(query.text)),
                None => statement.observed = Observed::WroteElsewhere,
            }
            (statement.run_mode, bound) = (RunMode::Inspected, None);
        }
        let (code, from_text) =
            (&self.view.catalog.code, temp_tables.qualify(&statement.from_text));
        let mut facts;
        (statement.assessment, facts) = statement.reach(session, code, &from_text, bound).await?;
        temp_tables.supply(&from_text, &mut facts);
        risk::refine(&mut statement.assessment, facts, &self.policy.limits);
        statement.decision = self.caller.decide(&self.policy, &statement.assessment);
        Ok(())
    }
}

/// If pghold's lexer finds one statement in a Query, Postgres's parser must agree.
pub async fn check_is_one_statement(
    connection: &mut dyn Connection,
    message: &Message,
    assessed: &AssessedMessage<'_>,
) -> Result<(), Stop> {
    let alone = message.form == Form::Query && assessed.script.statements.len() == 1;
    if alone && connection.parse_only().await? {
        let why = "Postgres finds more statements in this text than pghold does";
        return Err(Refusal::blocked(why).into());
    }
    Ok(())
}

/// Postgres reads a whole Query before it runs any of it, so one that is sent
/// a statement at a time is checked first. A transaction block must be open.
pub async fn check_syntax(connection: &mut dyn Connection) -> Result<(), Stop> {
    INSPECT.begin(connection.session(), &[]).await?;
    let parsed = connection.parse_only().await;
    INSPECT.end(connection.session(), parsed).await.map(drop)
}

/// Whether the text that a statement hands to dynamic SQL may name something that the guard cannot contain.
fn spells_hazard(code: &CodeMap, statement: &AssessedStatement<'_>, bound: &Bound) -> bool {
    let values = bound.parameters.iter().filter_map(|parameter| parameter.value.as_deref());
    let texts = statement.source.iter().chain([&statement.parsed.text]).map(String::as_bytes);
    texts
        .chain(values)
        .any(|text| code.exposure(&Mentions::spelled(&String::from_utf8_lossy(text))).hazard)
}

/// The bound values that are ASCII strings, which read alike in every encoding and format.
fn texts(bound: &Bound) -> Vec<Option<&str>> {
    const UNSPECIFIED_TEXT_OR_VARCHAR: [u32; 3] = [0, 25, 1043];
    let strings = bound.parameters.iter().map(|parameter| {
        let is_string = UNSPECIFIED_TEXT_OR_VARCHAR.contains(&parameter.type_oid);
        parameter.value.as_deref().filter(|value| is_string && value.is_ascii())
    });
    strings.map(|value| str::from_utf8(value?).ok()).collect()
}
