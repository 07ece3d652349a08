//! Works out the DDL that turns one inventory back into an earlier one. No I/O.
//!
//! New objects are dropped, and missing ones are created. An object that differs is dropped and
//! recreated, with all that depends on it. There are two exceptions, which are altered in
//! place: an object that differs only in grants, comments or enabled state, and one whose
//! properties were changed by lossless DDL.

use std::collections::BTreeSet;

use super::inventory::{Inventory, Key, Object, RelationWithOid, Statement, relation_key};
use super::order::Order;
use super::properties::Reversals;
use crate::recovery::format::objects::{Definition, ObjectAfter, Objects, Phase};

#[derive(Default)]
pub struct Change {
    pub objects: Objects,
    /// The relations that an undo creates, and those that it drops first.
    pub recreated: Vec<RelationWithOid>,
    pub removed: Vec<RelationWithOid>,
    /// The roles that an undo acts for.
    pub roles: BTreeSet<String>,
    /// Each in the form `object: reason`.
    pub obstacles: Vec<String>,
}

impl Change {
    /// The change that recreates all of these objects.
    pub fn dropping(all: &Inventory) -> Self {
        Self::between(all, &Inventory::default())
    }

    pub fn between(before: &Inventory, after: &Inventory) -> Self {
        let (replaced, adjusted) = classify(before, after, |_, _| false);
        Self::of(before, after, &replaced, &adjusted)
    }

    /// The change that reverses lossless DDL. It never recreates a table.
    pub fn after_lossless_ddl(before: &Inventory, after: &Inventory, reversals: Reversals) -> Self {
        let has_properties = |key: &Key, object: &Object| {
            ["pg_class/", "pg_proc/", "pg_type/", "pg_namespace/"]
                .iter()
                .any(|c| key.starts_with(c))
                && !object.identity.starts_with("index ")
                && !reversals.needs_recreating.contains(key)
        };
        let (replaced, adjusted) = if reversals.renames {
            Default::default()
        } else {
            classify(before, after, has_properties)
        };
        let mut change = Self::of(before, after, &replaced, &adjusted);
        let holds_data = |object: &&Object| {
            object.identity.starts_with("extension ")
                || object.relations.iter().any(|r| "rpfS".contains(r.relation.kind))
        };
        for object in before.among(&replaced).filter(holds_data) {
            change.refuse(object, "it would have to be made anew");
        }

        let (mut noted, mut definitions) = (adjusted, Vec::new());
        for reversal in reversals.statements.into_iter().filter(|r| !replaced.contains(&r.key)) {
            let key = &reversal.key;
            let Some((old, new)) = before.0.get(key).zip(after.0.get(key)) else { continue };
            let role = old.owner.clone().filter(|_| !key.starts_with("pg_namespace/"));
            definitions.push(old.bind(old.plain(Phase::Column, role, reversal.sql)));
            change.expect_uses(old);
            let rights = old.schema_rights.iter().chain(&new.schema_rights);
            let rights = rights.filter(|right| reversal.creates || right.privilege == "USAGE");
            change.objects.schema_rights.extend(rights.cloned());
            change.objects.amended.push(new.identity.clone());
            if noted.insert(key.clone()) {
                change.leave(old, new);
            }
        }
        // Run these after the types and functions that they may need, and before the
        // constraints that may need them.
        let all = &mut change.objects.definitions;
        let at = all.partition_point(|definition| definition.phase <= Phase::Column);
        all.splice(at..at, definitions);
        change.objects.amended.dedup();
        let added = reversals.columns.into_iter().filter(|(key, ..)| !replaced.contains(key));
        change.objects.added = added.map(|(_, column, _)| column).collect();
        change
    }

    fn of(
        before: &Inventory,
        after: &Inventory,
        replaced: &BTreeSet<Key>,
        adjusted: &BTreeSet<Key>,
    ) -> Self {
        let mut change = Self::default();
        change.remove(before, after, replaced);
        change.recreate(before, replaced);
        for (old, new) in before.among(adjusted).zip(after.among(adjusted)) {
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
            // Dropping a column's type with CASCADE drops only the column, so the relation
            // needs its own DROP.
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
            self.objects.left.push(ObjectAfter { identity, sha256, stays: false, removal });
        }
    }

    fn recreate(&mut self, before: &Inventory, replaced: &BTreeSet<Key>) {
        let order = Order::of(before, replaced);
        for object in order.circular {
            self.refuse(object, "its definition is circular");
        }
        self.objects.definitions = order.definitions;
        self.objects.uses.get_or_insert_default();
        for object in before.among(replaced) {
            self.expect_uses(object);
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
        let lost = old.only_own(new).filter(|statement| statement.reverse.is_some());
        let grants = old.statements.iter().filter(|statement| regrant && statement.is_grant());
        objects.definitions.extend(lost.chain(grants).map(|s| old.definition(s, s.phase)));
        if regrant {
            objects.regranted.extend(old.securables.iter().chain(&new.securables).cloned());
        }
        self.leave(old, new);
    }

    /// Records an object that the undo alters in place.
    fn leave(&mut self, old: &Object, new: &Object) {
        let objects = &mut self.objects;
        let usage = old.schema_rights.iter().filter(|right| right.privilege == "USAGE");
        objects.schema_rights.extend(usage.cloned());
        objects.restored.push(old.description.clone());
        let (identity, sha256) = (new.identity.clone(), new.digest());
        objects.left.push(ObjectAfter { identity, sha256, stays: true, removal: None });
        self.roles.extend(old.owner.clone());
    }

    fn expect_uses(&mut self, object: &Object) {
        let uses = self.objects.uses.get_or_insert_default();
        uses.insert(object.identity.clone(), object.uses.clone());
    }

    fn refuse(&mut self, object: &Object, why: &str) {
        self.obstacles.push(format!("{}: {why}", object.description));
    }
}

/// Returns the objects to drop, create or both, and the objects to adjust in place. An object
/// that `has_properties` is never replaced for a difference of its own: its property reversals
/// cover that.
fn classify(
    before: &Inventory,
    after: &Inventory,
    has_properties: impl Fn(&Key, &Object) -> bool,
) -> (BTreeSet<Key>, BTreeSet<Key>) {
    let (mut replaced, mut adjusted) = (BTreeSet::new(), BTreeSet::new());
    for key in before.0.keys().chain(after.0.keys()) {
        match (before.0.get(key), after.0.get(key)) {
            (Some(old), Some(new)) if has_properties(key, old) => {
                if old.only_own(new).chain(new.only_own(old)).any(Statement::is_adjustable) {
                    adjusted.insert(key.clone());
                }
            }
            (Some(old), Some(new))
                if (&old.identity, &old.stamp) == (&new.identity, &new.stamp) =>
            {
                let differing: Vec<_> = old.only_own(new).chain(new.only_own(old)).collect();
                if !differing.iter().all(|s| s.is_adjustable()) {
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
        // If an object cannot be dropped by itself, as a partition's index cannot, replace its
        // table.
        let stuck = after.among(&replaced).filter(|object| {
            object.removal.is_none() && !object.supports().any(|key| replaced.contains(key))
        });
        let tables: Vec<_> = stuck.filter_map(|object| object.home.map(relation_key)).collect();
        let size = replaced.len();
        replaced.extend(tables.into_iter().filter(|home| after.0.contains_key(home)));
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
    fn is_adjustable(&self) -> bool {
        self.reverse.is_some() || self.is_grant()
    }

    fn is_grant(&self) -> bool {
        matches!(self.phase, Phase::SchemaGrant | Phase::Grant)
            || (self.phase == Phase::Handover && self.sql.starts_with("REVOKE"))
    }
}
