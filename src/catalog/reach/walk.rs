//! Follows a statement's targets through the catalog, a round trip per level.
//!
//! Each route to a relation is one `Route`, listed after the route that led to it.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::dependents::{losses, roots};
use super::relation::{ForeignKey, Lookup, Parent, Relation, Trigger, describe};
use super::view;
use crate::risk::{Effect, ObjectKind, Target, Via};
use crate::sql::ObjectName;
use crate::upstream::{Session, SessionError};

/// Before this version an UPDATE that moves a row runs the foreign keys' ON DELETE actions.
const MOVED_ROWS_ARE_UPDATES: u32 = 150_000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Route {
    pub oid: u32,
    pub effect: Effect,
    pub via: Via,
    /// The route that led here.
    pub from: Option<usize>,
    /// The index of the target that it all began with; `None` for what a DROP takes along.
    pub target: Option<usize>,
    /// The last foreign key on the route.
    pub constraint: Option<u32>,
    /// Inheritance children are left alone.
    pub only: bool,
    pub cascade: bool,
    /// An UPDATE may move rows between partitions, which deletes and inserts them.
    moves_rows: bool,
    pub every_row: bool,
    pub columns: Vec<String>,
}

impl Route {
    pub fn writes_rows(&self) -> bool {
        self.effect.is_by_row()
    }
}

/// Code that a route sets off.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Fired {
    Trigger { function: u32, deferrable: bool },
    Rule { oid: u32, name: String },
}

#[derive(Default)]
pub struct Walk {
    pub steps: Vec<Route>,
    pub missing: Vec<ObjectName>,
    pub unknown: Vec<String>,
    pub fired: BTreeSet<Fired>,
    relations: HashMap<u32, Relation>,
    /// Routes without their `from`, so that a cycle of foreign keys ends.
    taken: HashSet<Route>,
    with_size: bool,
    server_version: u32,
}

impl Walk {
    pub async fn run(
        session: &mut dyn Session,
        targets: &[Target],
        with_size: bool,
    ) -> Result<Self, SessionError> {
        let server_version = session.server_version();
        let mut walk = Self { with_size, server_version, ..Self::default() };
        walk.resolve(session, targets).await?;
        let mut done = 0;
        while done < walk.steps.len() {
            let level = done..walk.steps.len();
            done = level.end;
            let next = level.flat_map(|index| walk.follow(index)).collect();
            walk.take(session, next).await?;
        }
        walk.follow_drops(session, targets).await?;
        Ok(walk)
    }

    /// A route is only taken once its relation is known.
    pub fn relation(&self, step: &Route) -> &Relation {
        &self.relations[&step.oid]
    }

    pub fn parents(&self, oid: u32) -> &[Parent] {
        self.relations.get(&oid).map_or(&[], |relation| &relation.parents)
    }

    async fn resolve(
        &mut self,
        session: &mut dyn Session,
        targets: &[Target],
    ) -> Result<(), SessionError> {
        let named = || targets.iter().enumerate().filter(|(_, t)| t.kind == ObjectKind::Relation);
        let lookups: Vec<_> = named()
            .map(|(_, target)| Lookup::Name {
                schema: target.name.schema.as_deref(),
                name: &target.name.name,
                creating: target.effect == Effect::Create,
            })
            .collect();
        let answers = describe(session, &lookups, self.with_size).await?;
        for ((index, target), answer) in named().zip(answers) {
            let Some(relation) = answer.relation else {
                if answer.exists {
                    let name = &target.name.name;
                    self.doubt(format!("{name} is newer than this transaction's snapshot"));
                }
                if !self.missing.contains(&target.name) {
                    self.missing.push(target.name.clone());
                }
                continue;
            };
            self.steps.push(Route {
                oid: relation.oid,
                effect: target.effect,
                via: Via::Named,
                from: None,
                target: Some(index),
                constraint: None,
                only: target.only,
                cascade: target.cascade,
                moves_rows: false,
                every_row: target.every_row
                    || matches!(target.effect, Effect::Truncate | Effect::Drop),
                columns: target.columns.clone(),
            });
            self.relations.insert(relation.oid, relation);
        }
        Ok(())
    }

    /// Loads the relations of these routes and keeps the routes that are new.
    async fn take(
        &mut self,
        session: &mut dyn Session,
        steps: Vec<Route>,
    ) -> Result<(), SessionError> {
        let new: BTreeSet<u32> =
            steps.iter().map(|s| s.oid).filter(|oid| !self.relations.contains_key(oid)).collect();
        let lookups: Vec<_> = new.into_iter().map(|oid| Lookup::Oid { oid }).collect();
        let answers = describe(session, &lookups, self.with_size).await?;
        self.relations.extend(answers.into_iter().filter_map(|a| a.relation).map(|r| (r.oid, r)));
        for mut step in steps {
            let Some(relation) = self.relations.get(&step.oid) else {
                self.doubt("a table that it reaches was dropped while pghold looked".into());
                continue;
            };
            if let (Via::View, Some(from)) = (step.via, step.from) {
                let view = self.relation(&self.steps[from]);
                step.columns = view::base_columns(view, relation, &step.columns);
                step.columns.sort_unstable();
                step.columns.dedup();
            }
            if step.via == Via::ForeignKey {
                step.only = !relation.is_partitioned();
            }
            if self.taken.insert(Route { from: None, ..step.clone() }) {
                self.steps.push(step);
            }
        }
        Ok(())
    }

    /// The routes that one route leads to directly.
    fn follow(&mut self, index: usize) -> Vec<Route> {
        self.note_code(index);
        let step = &self.steps[index];
        let relation = self.relation(step);
        let onward = Route { from: Some(index), ..step.clone() };
        let mut next = Vec::new();

        let intercepted =
            relation.triggers.iter().any(|t| t.instead_of() && t.fires_on(step.effect))
                || relation.rules.iter().any(|rule| rule.replaces && rule.fires_on(step.effect));
        if relation.kind == 'v' && step.writes_rows() && !intercepted {
            match view::base(relation) {
                // Every row of a view need not be every row of its base.
                Some(oid) => next.push(Route {
                    oid,
                    via: Via::View,
                    only: false,
                    every_row: false,
                    ..onward
                }),
                None => self.doubt(format!("pghold cannot tell what view {relation} writes to")),
            }
            return next;
        }

        if reaches_children(step, relation) {
            let key = relation.partition_key.as_deref();
            let moves_rows = step.moves_rows
                || step.effect == Effect::Update
                    && key.is_some_and(|key| relation.may_change(key, &step.columns));
            let child = Route { via: Via::Child, only: false, moves_rows, ..onward.clone() };
            next.extend(relation.children.iter().map(|&oid| Route { oid, ..child.clone() }));
        }

        for key in &relation.referenced_by {
            for (effect, columns) in self.actions(step, relation, key) {
                next.push(Route {
                    oid: key.table,
                    effect,
                    via: Via::ForeignKey,
                    constraint: Some(key.oid),
                    moves_rows: false,
                    every_row: effect == Effect::Truncate,
                    columns,
                    ..onward.clone()
                });
            }
        }
        next
    }

    /// What a foreign key does to the table that holds it.
    fn actions(
        &self,
        step: &Route,
        relation: &Relation,
        key: &ForeignKey,
    ) -> Vec<(Effect, Vec<String>)> {
        let followed_from_parent = key.inherited && step.via == Via::Child;
        let moved_away =
            step.moves_rows && (!key.inherited || self.server_version < MOVED_ROWS_ARE_UPDATES);
        let is = |effect| step.effect == effect && !followed_from_parent;
        let mut actions = Vec::new();
        if is(Effect::Truncate) && step.cascade {
            actions.push((Effect::Truncate, Vec::new()));
        }
        if is(Effect::Delete) || moved_away {
            match key.on_delete {
                'c' => actions.push((Effect::Delete, Vec::new())),
                'n' | 'd' => actions.push((Effect::Update, key.columns.clone())),
                _ => {}
            }
        }
        if is(Effect::Update)
            && matches!(key.on_update, 'c' | 'n' | 'd')
            && relation.may_change(&key.key, &step.columns)
        {
            actions.push((Effect::Update, key.columns.clone()));
        }
        actions
    }

    /// Notes the code that a route sets off, and rows that live elsewhere.
    fn note_code(&mut self, index: usize) {
        let step = &self.steps[index];
        let relation = &self.relations[&step.oid];
        for trigger in &relation.triggers {
            // Statement triggers belong to the table that the statement names, except under TRUNCATE.
            let applies =
                trigger.for_each_row() || step.via != Via::Child || step.effect == Effect::Truncate;
            let on_columns = step.effect != Effect::Update
                || trigger.columns.is_empty()
                || relation.may_change(&trigger.columns, &step.columns);
            let on_move = step.moves_rows
                && (trigger.fires_on(Effect::Delete) || trigger.fires_on(Effect::Insert));
            if applies && (trigger.fires_on(step.effect) && on_columns || on_move) {
                let Trigger { function, deferrable, .. } = *trigger;
                self.fired.insert(Fired::Trigger { function, deferrable });
            }
        }
        for rule in &relation.rules {
            if rule.fires_on(step.effect) && step.via != Via::Child {
                let name = format!("rule {} on {relation}", rule.name);
                self.fired.insert(Fired::Rule { oid: rule.oid, name });
            }
        }
        if relation.kind == 'f' && (step.writes_rows() || step.effect == Effect::Truncate) {
            self.doubt(format!("{relation} is a foreign table, whose rows live elsewhere"));
        }
    }

    fn doubt(&mut self, text: String) {
        if !self.unknown.contains(&text) {
            self.unknown.push(text);
        }
    }

    async fn follow_drops(
        &mut self,
        session: &mut dyn Session,
        targets: &[Target],
    ) -> Result<(), SessionError> {
        for target in targets.iter().filter(|target| target.effect == Effect::Drop) {
            if target.kind == ObjectKind::Other && target.cascade {
                let name = &target.name.name;
                self.doubt(format!("pghold cannot tell what CASCADE drops along with {name}"));
            }
        }
        let losses = losses(session, &roots(targets, &self.steps)).await?;
        let known: HashSet<_> = self.steps.iter().map(|s| (s.oid, s.effect, &s.columns)).collect();
        let steps = losses
            .into_iter()
            .filter(|(oid, loss)| !known.contains(&(*oid, loss.effect, &loss.columns)))
            .map(|(oid, loss)| Route {
                oid,
                effect: loss.effect,
                via: Via::Dependency,
                from: None,
                target: None,
                constraint: None,
                only: true,
                cascade: true,
                moves_rows: false,
                every_row: loss.effect == Effect::Drop,
                columns: loss.columns,
            })
            .collect();
        self.take(session, steps).await
    }
}

fn reaches_children(step: &Route, relation: &Relation) -> bool {
    match step.effect {
        Effect::Create => false,
        Effect::Insert => relation.is_partitioned(),
        Effect::Drop => relation.is_partitioned() || step.cascade,
        _ => !step.only,
    }
}
