//! The way back from one inventory to an earlier one. Pure.
//!
//! What is new is dropped, and what is gone is made. What differs is dropped and
//! made, with all that depends on it, unless only its grants, comments or
//! switches differ: those are put right in place.

use std::collections::BTreeSet;

use super::order::Order;
use super::{Inventory, Key, Object, Statement, Stored, relation_key};
use crate::recovery::manifest::{Definition, Left, Objects, Phase};

#[derive(Default)]
pub struct Change {
    pub objects: Objects,
    /// The relations that an undo makes, and those that it drops first.
    pub recreated: Vec<Stored>,
    pub removed: Vec<Stored>,
    /// The roles that an undo acts for.
    pub roles: BTreeSet<String>,
    /// Each in the form `object: reason`.
    pub obstacles: Vec<String>,
}

impl Change {
    /// The way back if all of these objects were dropped.
    pub fn dropping(all: &Inventory) -> Self {
        Self::between(all, &Inventory::default())
    }

    pub fn between(before: &Inventory, after: &Inventory) -> Self {
        let (replaced, adjusted) = sort_out(before, after);
        let mut change = Self::default();
        change.remove(before, after, &replaced);
        change.recreate(before, &replaced);
        for (old, new) in before.among(&adjusted).zip(after.among(&adjusted)) {
            change.adjust(old, new);
        }
        let Objects { definitions, schema_rights, linked, .. } = &mut change.objects;
        definitions.sort_by_key(|definition| definition.phase);
        change.roles.extend(definitions.iter().filter_map(|d| d.role.clone()));
        schema_rights.sort();
        schema_rights.dedup();
        linked.sort();
        linked.dedup();
        change
    }

    fn remove(&mut self, before: &Inventory, after: &Inventory, replaced: &BTreeSet<Key>) {
        for object in Order::of(after, replaced).circular {
            self.refuse(object, "its new definition is circular");
        }
        for (key, object) in after.0.iter().filter(|(key, _)| replaced.contains(*key)) {
            let follows = object.supports().any(|support| replaced.contains(support));
            // CASCADE from a column's type takes only the column.
            let has_columns = object.relations.iter().any(|r| "rpfc".contains(r.relation.kind));
            let removal = object.removal.clone().filter(|_| has_columns || !follows);
            if has_columns || !follows {
                self.roles.extend(object.owner.clone());
                if removal.is_none() {
                    self.refuse(object, "pghold cannot remove this kind of object");
                }
            }
            if !before.0.contains_key(key) && !follows {
                self.objects.removed.push(object.description.clone());
            }
            self.removed.extend(object.relations.iter().cloned());
            let (identity, sha256) = (object.identity.clone(), object.digest());
            self.objects.left.push(Left { identity, sha256, stays: false, removal });
        }
    }

    fn recreate(&mut self, before: &Inventory, replaced: &BTreeSet<Key>) {
        let order = Order::of(before, replaced);
        for object in order.circular {
            self.refuse(object, "its definition is circular");
        }
        self.objects.definitions = order.definitions;
        for object in before.among(replaced) {
            if let Some(why) = &object.obstacle {
                self.refuse(object, why);
            }
            if object.nested_domain.as_ref().is_some_and(|domain| !replaced.contains(domain)) {
                self.refuse(object, "Postgres cannot validate it while a column holds its domain in an array or row");
            }
            let is_relation_or_part =
                object.home.is_some_and(|home| replaced.contains(&relation_key(home)));
            if !is_relation_or_part {
                self.objects.restored.push(object.description.clone());
            }
            self.roles.extend(object.owner.clone());
            self.recreated.extend(object.relations.iter().cloned());
            self.objects.created.extend(object.relations.iter().map(|r| r.relation.clone()));
            self.objects.regranted.extend(object.securables.iter().cloned());
            self.objects.schema_rights.extend(object.schema_rights.iter().cloned());
            self.objects.linked.extend(object.linked.iter().cloned());
        }
    }

    fn adjust(&mut self, old: &Object, new: &Object) {
        let regrant =
            old.only_own(new).chain(new.only_own(old)).any(|statement| statement.is_grant());
        let objects = &mut self.objects;
        for statement in new.only_own(old) {
            objects.definitions.extend(
                statement
                    .reverse
                    .clone()
                    .map(|sql| Definition { sql, ..new.definition(statement, Phase::Column) }),
            );
        }
        let lost = old.only_own(new).filter(|statement| !statement.is_grant());
        let grants = old.statements.iter().filter(|statement| regrant && statement.is_grant());
        objects.definitions.extend(lost.chain(grants).map(|s| old.definition(s, s.phase)));
        if regrant {
            objects.regranted.extend(old.securables.iter().chain(&new.securables).cloned());
        }
        let usage = old.schema_rights.iter().filter(|right| right.privilege == "USAGE");
        objects.schema_rights.extend(usage.cloned());
        objects.restored.push(old.description.clone());
        let (identity, sha256) = (new.identity.clone(), new.digest());
        objects.left.push(Left { identity, sha256, stays: true, removal: None });
        self.roles.extend(old.owner.clone());
    }

    fn refuse(&mut self, object: &Object, why: &str) {
        self.obstacles.push(format!("{}: {why}", object.description));
    }
}

/// The objects to drop or make or both, and those to adjust in place.
fn sort_out(before: &Inventory, after: &Inventory) -> (BTreeSet<Key>, BTreeSet<Key>) {
    let (mut replaced, mut adjusted) = (BTreeSet::new(), BTreeSet::new());
    for key in before.0.keys().chain(after.0.keys()) {
        match (before.0.get(key), after.0.get(key)) {
            (Some(old), Some(new))
                if (&old.identity, &old.stamp) == (&new.identity, &new.stamp) =>
            {
                let differing: Vec<_> = old.only_own(new).chain(new.only_own(old)).collect();
                if !differing.iter().all(|s| s.reverse.is_some() || s.is_grant()) {
                    replaced.insert(key.clone());
                } else if !differing.is_empty() {
                    adjusted.insert(key.clone());
                }
            }
            _ => drop(replaced.insert(key.clone())),
        }
    }
    loop {
        replaced = after.with_dependents(replaced);
        // What cannot be dropped by itself, such as a partition's index, goes with its table.
        let stuck = after.among(&replaced).filter(|object| {
            object.removal.is_none() && !object.supports().any(|key| replaced.contains(key))
        });
        let homes: Vec<_> = stuck.filter_map(|object| object.home.map(relation_key)).collect();
        let size = replaced.len();
        replaced.extend(homes.into_iter().filter(|home| after.0.contains_key(home)));
        if replaced.len() == size {
            return (replaced.clone(), &adjusted - &replaced);
        }
    }
}

impl Object {
    /// The statements that `other` lacks.
    fn only_own<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Statement> {
        let same = |a: &Statement, b: &Statement| (&a.sql, &a.role) == (&b.sql, &b.role);
        self.statements.iter().filter(move |own| !other.statements.iter().any(|s| same(own, s)))
    }
}

impl Statement {
    fn is_grant(&self) -> bool {
        matches!(self.phase, Phase::SchemaGrant | Phase::Grant)
            || (self.phase == Phase::Handover && self.sql.starts_with("REVOKE"))
    }
}
