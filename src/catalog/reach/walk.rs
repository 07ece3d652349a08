//! Follows a statement's targets through the catalog, a round trip per level.
//!
//! Each route to a relation is one `Route`, listed after the route that led to it.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::dependents::{losses, roots};
use super::relation::{ForeignKey, Lookup, Parent, Relation, Trigger, describe};
use super::route::Route;
use super::view;
use crate::risk::{Effect, ObjectKind, Target, Via};
use crate::sql::ObjectName;
use crate::upstream::{Session, SessionError};

/// Before this version an UPDATE that moves a row runs the foreign keys' ON DELETE actions.
const MOVED_ROWS_ARE_UPDATES: u32 = 150_000;

/// Code that a route sets off.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Fired {
    Trigger { function: u32, deferrable: bool },
    Rule { oid: u32, name: String },
}

#[derive(Default)]
pub struct Walk {
    pub routes: Vec<Route>,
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
        while done < walk.routes.len() {
            let level = done..walk.routes.len();
            done = level.end;
            let next = level.flat_map(|index| walk.follow(index)).collect();
            walk.take(session, next).await?;
        }
        walk.follow_drops(session, targets).await?;
        Ok(walk)
    }

    /// A route is only taken once its relation is known.
    pub fn relation(&self, route: &Route) -> &Relation {
        &self.relations[&route.oid]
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
            self.routes.push(Route {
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
        routes: Vec<Route>,
    ) -> Result<(), SessionError> {
        let new: BTreeSet<u32> =
            routes.iter().map(|s| s.oid).filter(|oid| !self.relations.contains_key(oid)).collect();
        let lookups: Vec<_> = new.into_iter().map(|oid| Lookup::Oid { oid }).collect();
        let answers = describe(session, &lookups, self.with_size).await?;
        self.relations.extend(answers.into_iter().filter_map(|a| a.relation).map(|r| (r.oid, r)));
        for mut route in routes {
            let Some(relation) = self.relations.get(&route.oid) else {
                self.doubt("a table that it reaches was dropped while pghold looked".into());
                continue;
            };
            if let (Via::View, Some(from)) = (route.via, route.from) {
                let view = self.relation(&self.routes[from]);
                route.columns = view::base_columns(view, relation, &route.columns);
                route.columns.sort_unstable();
                route.columns.dedup();
            }
            if route.via == Via::ForeignKey {
                route.only = !relation.is_partitioned();
            }
            if self.taken.insert(Route { from: None, ..route.clone() }) {
                self.routes.push(route);
            }
        }
        Ok(())
    }

    /// The routes that one route leads to directly.
    fn follow(&mut self, index: usize) -> Vec<Route> {
        self.note_code(index);
        let route = &self.routes[index];
        let relation = self.relation(route);
        let onward = Route { from: Some(index), ..route.clone() };
        let mut next = Vec::new();

        let intercepted =
            relation.triggers.iter().any(|t| t.instead_of() && t.fires_on(route.effect))
                || relation.rules.iter().any(|rule| rule.replaces && rule.fires_on(route.effect));
        if relation.kind == 'v' && route.writes_rows() && !intercepted {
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

        if reaches_children(route, relation) {
            let key = relation.partition_key.as_deref();
            let moves_rows = route.moves_rows
                || route.effect == Effect::Update
                    && key.is_some_and(|key| relation.may_change(key, &route.columns));
            let child = Route { via: Via::Child, only: false, moves_rows, ..onward.clone() };
            next.extend(relation.children.iter().map(|&oid| Route { oid, ..child.clone() }));
        }

        for key in &relation.referenced_by {
            for (effect, columns) in self.actions(route, relation, key) {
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
        route: &Route,
        relation: &Relation,
        key: &ForeignKey,
    ) -> Vec<(Effect, Vec<String>)> {
        let followed_from_parent = key.inherited && route.via == Via::Child;
        let moved_away =
            route.moves_rows && (!key.inherited || self.server_version < MOVED_ROWS_ARE_UPDATES);
        let is = |effect| route.effect == effect && !followed_from_parent;
        let mut actions = Vec::new();
        if is(Effect::Truncate) && route.cascade {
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
            && relation.may_change(&key.key, &route.columns)
        {
            actions.push((Effect::Update, key.columns.clone()));
        }
        actions
    }

    /// Notes the code that a route sets off, and rows that live elsewhere.
    fn note_code(&mut self, index: usize) {
        let route = &self.routes[index];
        let relation = &self.relations[&route.oid];
        for trigger in &relation.triggers {
            // Statement triggers belong to the table that the statement names, except under TRUNCATE.
            let applies = trigger.for_each_row()
                || route.via != Via::Child
                || route.effect == Effect::Truncate;
            let on_columns = route.effect != Effect::Update
                || trigger.columns.is_empty()
                || relation.may_change(&trigger.columns, &route.columns);
            let on_move = route.moves_rows
                && (trigger.fires_on(Effect::Delete) || trigger.fires_on(Effect::Insert));
            if applies && (trigger.fires_on(route.effect) && on_columns || on_move) {
                let Trigger { function, deferrable, .. } = *trigger;
                self.fired.insert(Fired::Trigger { function, deferrable });
            }
        }
        for rule in &relation.rules {
            if rule.fires_on(route.effect) && route.via != Via::Child {
                let name = format!("rule {} on {relation}", rule.name);
                self.fired.insert(Fired::Rule { oid: rule.oid, name });
            }
        }
        if relation.kind == 'f' && (route.writes_rows() || route.effect == Effect::Truncate) {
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
        let losses = losses(session, &roots(targets, &self.routes)).await?;
        let known: HashSet<_> = self.routes.iter().map(|s| (s.oid, s.effect, &s.columns)).collect();
        let routes = losses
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
        self.take(session, routes).await
    }
}

fn reaches_children(route: &Route, relation: &Relation) -> bool {
    match route.effect {
        Effect::Create => false,
        Effect::Insert => relation.is_partitioned(),
        Effect::Drop => relation.is_partitioned() || route.cascade,
        _ => !route.only,
    }
}
