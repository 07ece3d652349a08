//! Sorts DDL so that each object is created after those it needs. No I/O.
//!
//! Statements run phase by phase. An object that an earlier phase needs, such as a view whose
//! row type a function returns, is created in that phase.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::inventory::{Inventory, Key, Object, Statement};
use crate::recovery::format::objects::{Definition, Phase};

pub struct Order<'a> {
    inventory: &'a Inventory,
    chosen: &'a BTreeSet<Key>,
    /// The objects created so far, each with its position in the order.
    made: HashMap<&'a Key, usize>,
    pub definitions: Vec<Definition>,
    /// Objects in a dependency cycle.
    pub circular: Vec<&'a Object>,
}

impl<'a> Order<'a> {
    pub fn of(inventory: &'a Inventory, chosen: &'a BTreeSet<Key>) -> Self {
        let (made, definitions, circular) = Default::default();
        let mut order = Self { inventory, chosen, made, definitions, circular };
        let mut all = Vec::new();
        for (key, object) in inventory.0.iter().filter(|(key, _)| chosen.contains(*key)) {
            all.extend(order.statements(object).map(|statement| (key, object, statement)));
        }
        all.sort_by_key(|(_, object, statement)| (statement.phase, statement.rank, object.oid));
        for phase in all.chunk_by_mut(|a, b| a.2.phase == b.2.phase) {
            // A materialized view is filled after those that it reads.
            if phase[0].2.phase == Phase::Refresh {
                phase.sort_by_key(|(key, ..)| order.made.get(key).copied());
            }
            for &mut (key, object, statement) in phase {
                order.make(key, statement.phase);
                if !order.makes(object, statement) {
                    order.definitions.push(object.definition(statement, statement.phase));
                }
            }
        }
        order
    }

    fn statements(&self, object: &'a Object) -> impl Iterator<Item = &'a Statement> + use<'a> {
        let chosen = self.chosen;
        object.statements.iter().filter(move |statement| {
            statement.beside.iter().all(|key| chosen.contains(key))
                && !statement.apart.as_ref().is_some_and(|key| chosen.contains(key))
        })
    }

    /// Whether this is the statement that creates the object.
    fn makes(&self, object: &'a Object, statement: &Statement) -> bool {
        self.first(object).is_some_and(|first| std::ptr::eq(first, statement))
    }

    fn first(&self, object: &'a Object) -> Option<&'a Statement> {
        self.statements(object).min_by_key(|statement| (statement.phase, statement.rank))
    }

    /// Adds an object after all that it needs. Iterative, since a chain of views can be too
    /// long for recursion.
    fn make(&mut self, key: &'a Key, phase: Phase) {
        let (mut open, mut path) = (vec![(key, false)], HashSet::new());
        while let Some((key, ready)) = open.pop() {
            let Some(object) = self.inventory.0.get(key) else { continue };
            if self.made.contains_key(key) || !self.chosen.contains(key) {
                continue;
            }
            if ready {
                self.made.insert(key, self.made.len());
                self.definitions.extend(self.first(object).map(|s| object.definition(s, phase)));
            } else if path.insert(key) {
                open.push((key, true));
                open.extend(object.needs.iter().map(|need| (need, false)));
            } else {
                self.circular.push(object);
            }
        }
    }
}
