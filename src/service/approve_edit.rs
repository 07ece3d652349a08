//! Approves a request with an operator's edit, which is judged and snapshotted afresh.
//!
//! That happens on a connection of pghold's own, under the role and the search
//! path that the agent had. What only the agent's open transaction can see, it cannot.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;

use super::classify;
use super::undo::UndoFailure;
use crate::approval::{DecisionError, Operator, Terms};
use crate::gate::assess::judge::BEGIN_OWN;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::authorize::edit_rules::{check_alike, hold_all};
use crate::gate::authorize::snapshot_and_hold::Hold;
use crate::gate::{Caller, Form, Gate, Message, RefusalKind, Stop};
use crate::sql::{Script, Syntax, quote_ident, quote_literal};
use crate::store::{Approval, Context, Request, Status};
use crate::upstream::{Bound, OwnSession, Parameter, Session};

#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error("nothing was approved: {0}")]
    Refused(String),
    #[error("nothing was approved: {0}")]
    Unrecoverable(String),
    #[error("nothing was approved: {0}")]
    Unreachable(String),
    #[error(transparent)]
    Decision(#[from] DecisionError),
}

impl Gate {
    /// As `Approvals::approve`, for `sql` in place of the statement.
    pub async fn approve_edited(
        self: &Arc<Self>,
        approval: &Approval,
        sql: &str,
        terms: Terms<'_>,
        operator: Operator<'_>,
    ) -> Result<Approval, EditError> {
        let unchanged = sql.trim() == approval.request.sql.trim();
        if unchanged || approval.status != Status::Pending {
            let terms = Terms { seen_edit: Some(&approval.request.sql), ..terms };
            return Ok(self.approvals.approve(approval, terms, operator, Timestamp::now()).await?);
        }
        operator.may_decide(approval)?;
        let edit = self.revise(approval, sql.trim()).await?;
        let terms = Terms { edit: Some(&edit), ..terms };
        match self.approvals.approve(approval, terms, operator, Timestamp::now()).await {
            Ok(edited) => {
                self.discard(approval.request.preview()).await;
                Ok(edited)
            }
            // The edit may have been stored all the same.
            Err(error @ DecisionError::Store(_)) => Err(error.into()),
            Err(error) => {
                self.discard(edit.preview()).await;
                Err(error.into())
            }
        }
    }

    async fn revise(
        self: &Arc<Self>,
        approval: &Approval,
        sql: &str,
    ) -> Result<Request, EditError> {
        let refuse = |why: &str| EditError::Refused(why.to_owned());
        let asked = &approval.request;
        let context =
            asked.context.as_ref().ok_or_else(|| refuse("this request cannot be edited"))?;
        let read = |text: &str| {
            let script = Script::parse(text.as_bytes(), Syntax::default());
            script.map_err(|error| refuse(&format!("pghold cannot read this text: {error}")))
        };
        if sql.contains('\0') {
            return Err(refuse("the edit holds a NUL character, which Postgres cannot take"));
        }
        let script = read(sql)?;
        check_alike(&read(&asked.sql)?.statements, &script.statements).map_err(refuse)?;
        if context.types.is_some() && script.statements.len() > 1 {
            return Err(refuse(
                "the agent sent a prepared statement, so the edit must be one statement",
            ));
        }

        let policy = self.policy.load_full();
        let _slot = classify::CONNECTION_SLOTS.acquire().await;
        let (upstream, mut session) = self.reach(asked).await?;
        let (login, database) = (upstream.login_name(), asked.database.clone());
        let caller =
            Caller::new(self.clone(), asked.agent(), (Arc::new(upstream), login), database, None);
        let message = message(sql, asked, context);
        let mut assessed = AssessedMessage::new(&script, &script.statements, &caller, &policy);
        session.batch(&BEGIN_OWN).await.map_err(Stop::from)?;
        caller.identify(&mut session).await?;
        self.act_as_agent(&mut session, context).await?;
        classify::inspect(&mut session, &caller, &policy, &message, &mut assessed, true).await?;
        if let Some(reason) = assessed.block_reason() {
            return Err(refuse(&format!("the edit is blocked: {reason}")));
        }
        let (level, most) = (assessed.level(), approval.asked_level());
        if level > most {
            return Err(refuse(&format!(
                "the edit is {level}, and the agent's statement only {most}"
            )));
        }

        hold_all(&mut assessed);
        let created = &HashSet::new();
        let hold = Hold {
            caller: &caller,
            policy: &policy,
            assessed: &assessed,
            bound: &message.bound,
            created,
        };
        let preview = assessed.needs_snapshot() || approval.token_snapshot().is_some();
        // The time limit was for the inspection; a snapshot takes as long as it takes.
        session.batch(&["SET LOCAL statement_timeout = 0"]).await.map_err(Stop::from)?;
        Ok(Request {
            server: asked.server.clone(),
            identity: asked.identity.clone(),
            sql: sql.to_owned(),
            parameters: asked.parameters.clone(),
            fingerprint: asked.fingerprint.clone(),
            context: asked.context.clone(),
            ..hold.describe(&mut session, preview).await?
        })
    }

    /// Until the open transaction ends.
    async fn act_as_agent(
        &self,
        session: &mut OwnSession,
        context: &Context,
    ) -> Result<(), EditError> {
        let lasting = context.schemas.iter().filter(|schema| !schema.starts_with("pg_temp_"));
        let path = lasting.map(|schema| quote_ident(schema)).collect::<Vec<_>>().join(", ");
        let set_path =
            format!("SELECT pg_catalog.set_config('search_path', {}, true)", quote_literal(&path));
        let set_role = format!("SET LOCAL ROLE {}", quote_ident(&context.role));
        let set_wait = format!("SET LOCAL lock_timeout = {}", self.lock_timeout.as_millis());
        session.batch(&[&set_wait, &set_role, &set_path]).await.map_err(|error| {
            let role = &context.role;
            EditError::Refused(format!(
                "an edit is checked as the agent's role, and pghold cannot become {role:?} ({error}); \
                 grant that role to the role of --upstream"
            ))
        })
    }
}

/// The edit as the agent would have sent it.
fn message(sql: &str, asked: &Request, context: &Context) -> Message {
    let parameter = |(type_oid, value): (&u32, &Option<String>)| Parameter {
        type_oid: *type_oid,
        binary: false,
        value: value.clone().map(Bytes::from),
    };
    let parameters = context.types.iter().flatten().zip(&asked.parameters).map(parameter).collect();
    Message {
        text: Bytes::copy_from_slice(sql.as_bytes()),
        syntax: Syntax::default(),
        form: if context.types.is_some() { Form::Execute } else { Form::Query },
        bound: Bound { parameters },
    }
}

impl From<Stop> for EditError {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Refused(refusal) if refusal.status == RefusalKind::RecoveryUnavailable => {
                Self::Unrecoverable(refusal.message)
            }
            Stop::Refused(refusal) => Self::Refused(refusal.message),
            Stop::Postgres(error) if error.code == "55P03" => {
                Self::Refused("a table is locked, perhaps by the agent's open transaction".into())
            }
            Stop::Postgres(error) => Self::Refused(format!("Postgres says: {}", error.message)),
            Stop::Failed(why) => Self::Refused(why),
            Stop::Io(error) => Self::Unreachable(format!("the database went away: {error}")),
        }
    }
}

impl From<UndoFailure> for EditError {
    fn from(failure: UndoFailure) -> Self {
        Self::Unreachable(failure.to_string())
    }
}
