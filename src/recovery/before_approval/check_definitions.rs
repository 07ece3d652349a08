//! Checks, before approval, that an undo could recreate the objects that a statement drops.
//!
//! Each object's DDL is run to create a temporary copy that refers to the live objects. The
//! copy is compared with the original and rolled back. This blocks neither readers nor writers,
//! reads no rows, and runs neither the statement nor a user's function.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;

use super::coverage::Coverage;
use super::temporary_copy::{Candidate, CopyRecipe, Outcome};
use crate::recovery::capture::plan::CapturePlan;
use crate::recovery::definitions::inventory::{CLOSURE, Key, Object, SCHEMA_RIGHTS, USED};
use crate::recovery::error::RecoveryError;
use crate::recovery::session::pinned;
use crate::recovery::session::query::{oid_array, query_rows, query_texts, text_array};
use crate::recovery::session::search_path::{Path, Schemas};
use crate::risk::{ObjectType, Operation};
use crate::upstream::Session;

/// The most objects that are tried for one message. Each takes a few milliseconds.
const MOST_COPIES: usize = 1000;
/// The most findings of one kind that a request lists.
const LISTED: usize = 5;
/// Needs a superuser or a grant, so it is tried in a savepoint.
const SILENCE_EVENT_TRIGGERS: &str = "SET LOCAL session_replication_role = replica";

#[derive(Default)]
pub struct DefinitionCheck {
    candidates: Vec<Candidate>,
    seen: HashSet<Key>,
    /// How many objects were over `MOST_COPIES`.
    skipped: usize,
    schemas: HashMap<String, Schemas>,
    cautions: Vec<String>,
}

impl DefinitionCheck {
    /// Collects the objects that an undo of this statement may have to recreate. The session
    /// must be pinned.
    pub async fn add(
        &mut self,
        session: &mut dyn Session,
        plan: &CapturePlan,
    ) -> Result<(), RecoveryError> {
        self.check_paths(session, plan).await?;
        let mut objects = objects_to_check(plan);
        objects.retain(|(key, _, certain)| *certain || !self.seen.contains(*key));
        objects.sort_by_key(|(_, object, certain)| (!certain, object.uses.is_empty()));
        let room = MOST_COPIES.saturating_sub(self.candidates.len());
        self.skipped += objects.len().saturating_sub(room);
        objects.truncate(room);
        if objects.is_empty() {
            return Ok(());
        }
        self.seen.extend(objects.iter().map(|(key, ..)| (*key).clone()));
        let sql = format!(
            "{CLOSURE}, used AS MATERIALIZED ({USED}), schema_right AS MATERIALIZED ({SCHEMA_RIGHTS}) {}",
            include_str!("copy_recipes.sql")
        );
        let keys = text_array(objects.iter().map(|(key, ..)| key));
        let recipes: Vec<CopyRecipe> = query_rows(session, &sql, &["false", &keys, "{}"]).await?;
        let mut recipes: HashMap<_, _> = recipes.into_iter().map(|r| (r.key.clone(), r)).collect();
        for (key, object, certain) in objects {
            let Some((recipe, definition)) = recipes.remove(key).zip(object.making()) else {
                continue;
            };
            let path = match (&definition.role, &definition.operator_schemas[..]) {
                (Some(role), operators @ [_, ..]) => {
                    let schemas = self.schemas_of(session, role).await?;
                    schemas.for_definition(operators, definition.runs_functions())
                }
                _ => Path::default(),
            };
            let uses = object.uses.clone();
            self.candidates.push(Candidate { recipe, definition, uses, path, certain });
        }
        Ok(())
    }

    /// Tries to copy each collected object, and adds the findings to `coverage`. The session
    /// must not be pinned, and is left as it was.
    pub async fn run(
        mut self,
        session: &mut dyn Session,
        coverage: &mut Coverage,
    ) -> Result<(), RecoveryError> {
        let mut outcomes = Vec::new();
        if !self.candidates.is_empty() {
            pinned::enter_writable(session).await?;
            let tried = self.try_all(session).await;
            outcomes = pinned::leave(session, tried).await?;
        }
        let (mut gaps, mut risks, mut unchecked) = (Vec::new(), Vec::new(), Vec::new());
        for (Candidate { definition, certain, .. }, outcome) in self.candidates.iter().zip(outcomes)
        {
            let name = &definition.relation;
            match outcome {
                Outcome::Same => {}
                Outcome::Fails(why) if *certain => {
                    gaps.push(format!("undo could not make {name} again: {why}"))
                }
                Outcome::Fails(why) => risks.push(format!(
                    "if this drops or replaces {name}, undo could not make it again: {why}"
                )),
                Outcome::Unchecked(why) => unchecked
                    .push(format!("pghold could not check that undo can make {name} again: {why}")),
            }
        }
        if self.skipped > 0 {
            self.cautions.push(format!(
                "pghold checked that undo can make {MOST_COPIES} objects again, and not the other {}",
                self.skipped
            ));
        }
        coverage.gaps.extend(first_few(gaps, "undo could not make"));
        coverage.cautions.extend(first_few(risks, "if it came to that, undo could not make"));
        coverage.cautions.extend(first_few(unchecked, "pghold could not check"));
        coverage.cautions.append(&mut self.cautions);
        Ok(())
    }

    async fn try_all(&mut self, session: &mut dyn Session) -> Result<Vec<Outcome>, RecoveryError> {
        if let Some(trigger) = firing_event_trigger(session).await? {
            self.cautions.push(format!(
                "pghold did not check that undo can make the definitions again, since that would fire event trigger {trigger}"
            ));
            return Ok(Vec::new());
        }
        let mut outcomes = Vec::new();
        for candidate in &self.candidates {
            outcomes.push(candidate.try_out(session).await?);
        }
        Ok(outcomes)
    }

    /// Warns of tables whose functions may not resolve their names on the undo's search path.
    /// No function is run here, so this is only a caution.
    async fn check_paths(
        &mut self,
        session: &mut dyn Session,
        plan: &CapturePlan,
    ) -> Result<(), RecoveryError> {
        #[derive(Deserialize)]
        struct Caller {
            table: String,
            owner: String,
            schema: String,
        }
        let tables: Vec<_> = plan.step.tables.iter().map(|table| table.layout.oid).collect();
        if tables.is_empty() || plan.unbounded {
            return Ok(());
        }
        let callers: Vec<Caller> =
            query_rows(session, include_str!("function_callers.sql"), &[&oid_array(&tables)])
                .await?;
        for Caller { table, owner, schema } in callers {
            let schemas = self.schemas_of(session, &owner).await?;
            if let Some(why) =
                schemas.for_functions(&[], Some(&schema), &plan.step.search_path).omission
                && self.cautions.len() < LISTED
            {
                self.cautions
                    .push(format!("the functions of table {table} may fail in an undo: {why}"));
            }
        }
        Ok(())
    }

    async fn schemas_of(
        &mut self,
        session: &mut dyn Session,
        role: &str,
    ) -> Result<&Schemas, RecoveryError> {
        if !self.schemas.contains_key(role) {
            self.schemas.insert(role.to_owned(), Schemas::read(session, role).await?);
        }
        Ok(&self.schemas[role])
    }
}

/// The objects to try, each with whether the statement is certain to drop or replace it. Where
/// that is not certain, only views and objects that use a function or an operator are worth the
/// time.
fn objects_to_check(plan: &CapturePlan) -> Vec<(&Key, &Object, bool)> {
    let mut all: Vec<_> =
        plan.inventory.0.iter().map(|(key, o)| (key, o, !plan.unbounded)).collect();
    let replaces = matches!(
        Operation::named(&plan.step.operation),
        Some(Operation::Create(ObjectType::View | ObjectType::Function | ObjectType::Procedure))
    );
    for (key, object, is_named) in
        plan.lossless_ddl.iter().flat_map(|lossless_ddl| lossless_ddl.named_and_parts())
    {
        let is_replaceable = object.identity.starts_with("view ") || key.starts_with("pg_proc/");
        // ALTER TABLE does not drop the table itself.
        if !is_named || is_replaceable {
            all.push((key, object, is_named && replaces));
        }
    }
    let calls = |used: &String| used.starts_with("function ") || used.starts_with("operator ");
    all.retain(|(_, o, certain)| {
        *certain || o.identity.starts_with("view ") || o.uses.iter().any(calls)
    });
    all
}

/// An event trigger that would fire, and that this session cannot disable.
async fn firing_event_trigger(session: &mut dyn Session) -> Result<Option<String>, RecoveryError> {
    const FIRING: &str = include_str!("event_triggers.sql");
    let Some(trigger) = query_texts(session, FIRING, &[]).await?.pop() else { return Ok(None) };
    match pinned::run_in_savepoint(session, &[SILENCE_EVENT_TRIGGERS]).await {
        Ok(()) => Ok(query_texts(session, FIRING, &[]).await?.pop()),
        Err(_) => pinned::roll_back(session, Ok(Some(trigger))).await,
    }
}

fn first_few(mut findings: Vec<String>, verb: &str) -> Vec<String> {
    let mut seen = HashSet::new();
    findings.retain(|finding| seen.insert(finding.clone()));
    let more = findings.len().saturating_sub(LISTED);
    findings.truncate(LISTED);
    findings.extend((more > 0).then(|| format!("{verb} {more} more objects")));
    findings
}
