//! The SELECTs of the rows that a statement changes, and of those that each cascade takes.
//!
//! There is one `Selection` for each table and effect. It gives a row once,
//! however many writes and foreign keys lead to it. Where some route cannot be
//! put as a SELECT there is no selection at all, never a partial one.

use std::collections::{BTreeSet, HashMap};

use serde::Deserialize;

use super::relation::{ForeignKey, Relation, quoted};
use super::route::Route;
use super::unique_key::{UniqueKey, unique_keys};
use super::walk::Walk;
use super::{from_json, view};
use crate::risk::{Effect, Target, Via};
use crate::sql::{Change, Statement, Write, quote_ident};
use crate::upstream::{Session, SessionError};

const MAX_SELECTIONS: usize = 100;

/// Each comes after those that it cascades from.
pub struct Selections<'a>(Vec<Selection<'a>>);

pub struct Selection<'a> {
    pub table: &'a Relation,
    pub effect: Effect,
    /// False if it can give more rows than change.
    pub exact: bool,
    stated: Vec<Stated<'a>>,
    cascades: Vec<Cascade>,
}

/// A write in the statement's text.
struct Stated<'a> {
    write: Write,
    /// The selection's table, or a view of it.
    named: &'a Relation,
    /// For a view that shows the table's key: the condition that the table's row `r` is one that changes.
    behind_view: Option<String>,
}

type Id = (u32, Effect);

struct Cascade {
    from: Id,
    key: Key,
}

#[derive(Clone, Deserialize)]
struct Key {
    oid: u32,
    /// Row security hides rows that the cascade would take.
    hidden: bool,
    pairs: Vec<Pair>,
}

#[derive(Clone, Deserialize)]
struct Pair {
    referenced: String,
    referencing: String,
    operator: String,
}

impl<'a> Selections<'a> {
    /// `walk` is of `targets`, with sizes.
    pub async fn of(
        session: &mut dyn Session,
        walk: &'a Walk,
        targets: &[Target],
        statement: &Statement,
    ) -> Result<Self, SessionError> {
        let routes = || walk.routes.iter().filter(|s| s.writes_rows() && s.via != Via::Child);
        let keys = keys(session, routes().filter(|route| route.via == Via::ForeignKey)).await?;
        let bases =
            routes().filter(|route| route.via == Via::View).map(|route| route.oid).collect();
        let unique_keys = unique_keys(session, bases).await?;
        let builder =
            Routes { unique_keys, ..Routes::new(walk, targets, Write::all(statement), keys) };
        let mut found: Vec<Selection> = Vec::new();
        let mut partial = BTreeSet::new();
        for route in routes() {
            let id = (route.oid, route.effect);
            let at = found.iter().position(|known| known.id() == id).unwrap_or(found.len());
            if at == found.len() && at < MAX_SELECTIONS {
                found.push(Selection::new(walk.relation(route), route.effect));
            }
            if found.get_mut(at).and_then(|selection| builder.add(route, selection)).is_none() {
                partial.insert(id);
            }
        }
        let deleted: Vec<u32> =
            found.iter().filter(|s| s.effect == Effect::Delete).map(|s| s.table.oid).collect();
        found.retain(|selection| !partial.contains(&selection.id()) && selection.can_be_spelled());

        // What is never ready lies behind a partial selection, or on a cycle of several tables.
        let mut ordered = Self(Vec::new());
        while let Some(ready) = found.iter().position(|next| {
            next.parents().all(|id| ordered.get(id).is_some_and(Selection::has_columns))
        }) {
            let mut next = found.remove(ready);
            let exact_parents = next.parents().filter_map(|id| ordered.get(id)).all(|p| p.exact);
            // A row that is deleted first is not updated.
            let contested = next.effect == Effect::Update && deleted.contains(&next.table.oid);
            next.exact &= exact_parents && !contested;
            ordered.0.push(next);
        }
        Ok(ordered)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Selection<'a>> {
        self.0.iter()
    }

    pub fn get(&self, id: Id) -> Option<&Selection<'a>> {
        self.0.iter().find(|selection| selection.id() == id)
    }

    /// Gives one row, with a count for each of `wanted`.
    pub fn count(&self, wanted: &[&Selection<'a>]) -> String {
        let count = |selection: &&Selection| {
            format!("(SELECT pg_catalog.count(*) FROM {})::pg_catalog.text", name(selection.id()))
        };
        let counts: Vec<String> = wanted.iter().map(count).collect();
        format!("{} SELECT {}", self.with(wanted, &[]), counts.join(", "))
    }

    /// Gives these columns of the rows that change, as they are now.
    pub fn rows(&self, wanted: &Selection<'a>, columns: &[&str]) -> String {
        let (list, own) = (list("r", columns), name(wanted.id()));
        if !wanted.merges() {
            return format!("{} SELECT {list} FROM {own} r", self.with(&[wanted], columns));
        }
        // Not every type can go through a UNION, so the rows are fetched again by their address.
        format!(
            "{} SELECT {list} FROM {own} found JOIN {} r \
             ON r.ctid OPERATOR(pg_catalog.=) found.ctid \
             AND r.tableoid OPERATOR(pg_catalog.=) found.tableoid",
            self.with(&[wanted], &[]),
            quoted(wanted.table),
        )
    }

    /// A WITH clause of `wanted`, each with `columns`, and of all that they cascade from.
    fn with(&self, wanted: &[&Selection<'a>], columns: &[&str]) -> String {
        let mut needed: HashMap<Id, BTreeSet<&str>> =
            wanted.iter().map(|wanted| (wanted.id(), columns.iter().copied().collect())).collect();
        let mut queries = Vec::new();
        for selection in self.0.iter().rev() {
            if !needed.contains_key(&selection.id()) {
                continue;
            }
            for Cascade { from, key } in &selection.cascades {
                needed.entry(*from).or_default().extend(key.pairs.iter().map(|p| &*p.referenced));
            }
            let columns = needed.remove(&selection.id()).unwrap_or_default();
            let query = selection.query(columns.into_iter().collect());
            queries.push(format!("{} AS ({query})", name(selection.id())));
        }
        queries.reverse();
        format!("WITH RECURSIVE {}", queries.join(", "))
    }
}

impl<'a> Selection<'a> {
    fn new(table: &'a Relation, effect: Effect) -> Self {
        Self { table, effect, exact: true, stated: Vec::new(), cascades: Vec::new() }
    }

    pub fn id(&self) -> Id {
        (self.table.oid, self.effect)
    }

    pub fn is_cascade(&self) -> bool {
        !self.cascades.is_empty()
    }

    /// Rows to be inserted, and rows found through a view that hides their key, can only be counted.
    pub fn has_columns(&self) -> bool {
        self.effect != Effect::Insert
            && self.stated.iter().all(|s| s.named.oid == self.table.oid || s.behind_view.is_some())
    }

    /// The statement's own writes to it, without the cascades.
    pub fn stated(&self) -> impl Iterator<Item = String> {
        self.stated.iter().map(|stated| stated.write.select(&quoted(stated.named), ""))
    }

    fn merges(&self) -> bool {
        self.stated.len() + self.cascades.len() > 1
    }

    fn parents(&self) -> impl Iterator<Item = Id> {
        self.cascades.iter().map(|cascade| cascade.from).filter(|from| *from != self.id())
    }

    fn can_be_spelled(&self) -> bool {
        let recurs = self.cascades.iter().any(|cascade| cascade.from == self.id());
        (!self.merges() || self.has_columns() && self.table.kind != 'v')
            && (!recurs || self.effect == Effect::Delete)
    }

    fn query(&self, mut columns: Vec<&str>) -> String {
        if self.merges() {
            columns.extend(["tableoid", "ctid"]);
        }
        // A foreign key does not reach inheritance children.
        let only = if self.table.is_partitioned() { "" } else { "ONLY " };
        let scan = format!("SELECT {} FROM {only}{} r", list("r", &columns), quoted(self.table));
        let stated = |Stated { write, named, behind_view }: &Stated| match behind_view {
            Some(changes) if !columns.is_empty() => format!("{scan} WHERE {changes}"),
            _ => format!("({})", write.select(&quoted(named), &list(&write.alias(), &columns))),
        };
        let mut parts: Vec<String> = self.stated.iter().map(stated).collect();
        let mut loops = Vec::new();
        for Cascade { from, key } in &self.cascades {
            if *from == self.id() {
                loops.push(key.condition());
            } else {
                let (from, condition) = (name(*from), key.condition());
                parts.push(format!("{scan} WHERE EXISTS (SELECT FROM {from} p WHERE {condition})"));
            }
        }
        if !loops.is_empty() {
            parts.push(format!("{scan} JOIN {} p ON {}", name(self.id()), loops.join(" OR ")));
        }
        parts.join(" UNION ")
    }
}

impl Key {
    fn condition(&self) -> String {
        let test = |Pair { referenced, referencing, operator }: &Pair| {
            format!("p.{} {operator} r.{}", quote_ident(referenced), quote_ident(referencing))
        };
        self.pairs.iter().map(test).collect::<Vec<_>>().join(" AND ")
    }
}

/// What leads to each route. A `Route` itself records only the first way that the walk found to it.
struct Routes<'a, 't> {
    walk: &'a Walk,
    targets: &'t [Target],
    writes: Vec<Write>,
    keys: HashMap<u32, Key>,
    /// Of the tables behind views.
    unique_keys: HashMap<u32, UniqueKey>,
    /// By constraint, the routes that change the table that it references.
    referenced: HashMap<u32, Vec<(&'a Route, &'a ForeignKey)>>,
}

impl<'a, 't> Routes<'a, 't> {
    fn new(walk: &'a Walk, targets: &'t [Target], writes: Vec<Write>, keys: Vec<Key>) -> Self {
        let mut referenced: HashMap<_, Vec<_>> = HashMap::new();
        for route in walk.routes.iter().filter(|route| route.writes_rows()) {
            for key in &walk.relation(route).referenced_by {
                referenced.entry(key.oid).or_default().push((route, key));
            }
        }
        let keys = keys.into_iter().map(|key| (key.oid, key)).collect();
        Self { walk, targets, writes, keys, unique_keys: HashMap::new(), referenced }
    }

    /// `None` if the route's rows cannot be selected.
    fn add(&self, route: &Route, selection: &mut Selection<'a>) -> Option<()> {
        match route.via {
            Via::Named | Via::View => self.add_stated(route, selection),
            Via::ForeignKey => self.add_cascades(route, selection),
            Via::Child | Via::Dependency => None,
        }
    }

    fn add_stated(&self, route: &Route, selection: &mut Selection<'a>) -> Option<()> {
        let target = self.targets.get(route.target?)?;
        let named =
            self.walk.routes.iter().find(|s| s.via == Via::Named && s.target == route.target)?;
        let change = match route.effect {
            Effect::Insert => Change::Insert,
            Effect::Update => Change::Update,
            _ => Change::Delete,
        };
        // Targets and writes that are alike end in one selection, so any pairing of them will do.
        let alike = |other: &&Target| other.name == target.name && other.effect == target.effect;
        let before = self.targets[..route.target?].iter().filter(alike).count();
        let mut writes =
            self.writes.iter().filter(|w| w.table == target.name && w.change == change);
        let write = writes.nth(before)?;
        // Row security may let a row be read and not written.
        selection.exact &=
            write.exact && (change == Change::Insert || !selection.table.row_security);
        let behind_view = self.behind_view(route, write);
        selection.stated.push(Stated {
            write: write.clone(),
            named: self.walk.relation(named),
            behind_view,
        });
        Some(())
    }

    /// Finds a table's rows by the key that the written view shows of them.
    fn behind_view(&self, route: &Route, write: &Write) -> Option<String> {
        let (table, key) = (self.walk.relation(route), self.unique_keys.get(&route.oid)?);
        let readable = table.size.as_ref().is_some_and(|size| size.readable) && !table.row_security;
        // A key says nothing of the rows of inheritance children.
        if route.via != Via::View
            || !readable
            || !(table.is_partitioned() || table.children.is_empty())
        {
            return None;
        }
        let chain = std::iter::successors(Some(route), |route| self.walk.routes.get(route.from?));
        let mut relations: Vec<&Relation> = chain.map(|route| self.walk.relation(route)).collect();
        relations.reverse();
        let showing = |column: &str| {
            let mut shown = relations[0].columns.iter().map(|shown| shown.name.as_str());
            shown.find(|shown| {
                let down = |names: Vec<String>, pair: &[&Relation]| {
                    view::base_columns(pair[0], pair[1], &names)
                };
                relations.windows(2).fold(vec![(*shown).to_owned()], down) == [column]
            })
        };
        let names: Vec<&str> =
            key.columns.iter().map(|c| showing(&c.name)).collect::<Option<_>>()?;
        let keys = write.select(&quoted(relations[0]), &list(&write.alias(), &names));
        Some(format!("EXISTS (SELECT FROM ({keys}) s WHERE {})", key.matches(&names)))
    }

    fn add_cascades(&self, route: &Route, selection: &mut Selection<'a>) -> Option<()> {
        let key = self.keys.get(&route.constraint?).filter(|key| !key.hidden)?;
        selection.table.size.as_ref().filter(|size| size.readable)?;
        let mut found = None;
        for (source, actions) in self.referenced.get(&key.oid)? {
            let table = self.walk.relation(source);
            let effect = match (source.effect, actions.on_delete, actions.on_update) {
                (Effect::Delete, 'c', _) => Effect::Delete,
                (Effect::Delete, 'n' | 'd', _) => Effect::Update,
                (Effect::Update, _, 'c' | 'n' | 'd')
                    if table.may_change(&actions.key, &source.columns) =>
                {
                    Effect::Update
                }
                _ => continue,
            };
            let from = (source.oid, source.effect);
            if source.via == Via::Child {
                return None;
            } else if effect != route.effect {
                continue;
            }
            // A key that is set to its old value cascades nowhere, nor does that of an inheritance child's row.
            selection.exact &= source.effect == Effect::Delete
                && (table.is_partitioned() || table.children.is_empty());
            if !selection.cascades.iter().any(|c| c.from == from && c.key.oid == key.oid) {
                selection.cascades.push(Cascade { from, key: key.clone() });
            }
            found = Some(());
        }
        found
    }
}

async fn keys(
    session: &mut dyn Session,
    routes: impl Iterator<Item = &Route>,
) -> Result<Vec<Key>, SessionError> {
    let oids: Vec<String> =
        routes.filter_map(|route| Some(route.constraint?.to_string())).collect();
    if oids.is_empty() {
        return Ok(Vec::new());
    }
    let asked = format!("{{{}}}", oids.join(","));
    from_json(&session.query(include_str!("keys.sql"), &[&asked]).await?)
}

/// Its name in a WITH clause.
fn name((oid, effect): Id) -> String {
    format!("\"pghold {effect:?} {oid}\"")
}

pub fn list(alias: &str, columns: &[&str]) -> String {
    let columns: Vec<_> = columns.iter().map(|c| format!("{alias}.{}", quote_ident(c))).collect();
    columns.join(", ")
}
