//! Builds a `CodeMap` from the catalog's objects and their dependencies.

use foldhash::HashMap;
use serde::Deserialize;

use super::exposure::Exposure;
use super::map::{Aspect, CodeMap, Key, Node, Traits};
use super::routine;
use super::routine::Routine;
use crate::risk::assess::assess_call;
use crate::risk::facts::FIRST_USER_OID;

#[derive(Default)]
pub struct Inventory {
    pub objects: Vec<Object>,
    pub routines: Vec<Routine>,
    /// Dependencies: using the first object can run the second.
    pub uses: Vec<(Key, Key)>,
}

#[derive(Deserialize)]
pub struct Object {
    key: Key,
    schema: Box<str>,
    name: Box<str>,
    /// The OIDs of the types that this object represents.
    #[serde(default)]
    types: Vec<u32>,
    array_name: Option<Box<str>>,
    #[serde(flatten)]
    traits: Traits,
}

impl CodeMap {
    /// Parses every function's body, so it can be slow.
    pub fn new(Inventory { objects, routines, uses }: Inventory) -> Self {
        let mut map = Self::default();
        objects.into_iter().for_each(|object| map.add(object));
        let mut users: HashMap<Key, Vec<Key>> = HashMap::default();
        for (user, used) in uses {
            let Some((user, used)) = map.canonical_key(user).zip(map.canonical_key(used)) else {
                continue;
            };
            map.node_or_insert(user).uses.push(used);
            users.entry(used).or_default().push(user);
        }
        let mut error_catchers = Vec::new();
        for routine in routines {
            let (key, body) = ((Aspect::Function, routine.oid), routine.assess());
            let mut exposure = routine.exposure(&body);
            for mention in body.mentions.iter() {
                exposure =
                    exposure | Exposure { at_parse: false, ..map.unmapped_exposure(mention) };
                for used in map.candidates(mention) {
                    users.entry(used.key).or_default().push(key);
                }
            }
            map.node_or_insert(key).exposure = exposure;
            error_catchers.extend(body.swallows_errors.then_some((key, !body.targets.is_empty())));
        }
        map.propagate(&users);
        // A function that catches errors would swallow the read-only guard's. Its write would then
        // fail silently, and never be held for approval.
        for (key, writes) in error_catchers {
            let exposure = &mut map.node_or_insert(key).exposure;
            exposure.hazard |= exposure.code && (writes || !exposure.dynamic);
        }
        for domain in map.nodes.values_mut().filter(|node| node.traits.domain) {
            domain.exposure.at_parse = domain.exposure.code;
        }
        map.propagate(&users);
        map
    }

    fn add(&mut self, Object { key, schema, name, types, array_name, traits }: Object) {
        self.types.extend(types.into_iter().map(|oid| (oid, key)));
        let exposure = match key.0 {
            Aspect::Builtin => routine::exposure(&assess_call(&name)),
            // A foreign table's wrapper can do anything, here or on another server.
            _ if traits.foreign => Exposure::CODE,
            _ => Exposure::default(),
        };
        for name in array_name.into_iter().chain([name.clone()]) {
            self.names.entry(name).or_default().push(key);
        }
        self.nodes.insert(key, Node { key, schema, name, exposure, uses: Vec::new(), traits });
    }

    /// Maps an array type to its element, and a row type to its relation. Returns `None` for a
    /// built-in type, which runs no user code.
    fn canonical_key(&self, key: Key) -> Option<Key> {
        match key {
            (Aspect::Type, oid) => self.types.get(&oid).copied().filter(|_| oid >= FIRST_USER_OID),
            _ => Some(key),
        }
    }

    /// Finds or creates a node. A relation's `Defaults` and `Writes` nodes are created only here,
    /// when they have a dependency.
    fn node_or_insert(&mut self, key: Key) -> &mut Node {
        let of_relation = matches!(key.0, Aspect::Defaults | Aspect::Writes);
        let relation = self.nodes.get(&(Aspect::Relation, key.1)).filter(|_| of_relation);
        let (schema, name) =
            relation.map(|r| (r.schema.clone(), r.name.clone())).unwrap_or_default();
        self.nodes.entry(key).or_insert_with(|| {
            self.names.entry(name.clone()).or_default().push(key);
            let (exposure, traits) = Default::default();
            Node { key, schema, name, exposure, uses: Vec::new(), traits }
        })
    }

    /// Adds to each node the exposure of everything that it uses, transitively.
    fn propagate(&mut self, users: &HashMap<Key, Vec<Key>>) {
        let exposed = self.nodes.values().filter(|node| node.exposure.code);
        let mut changed: Vec<Key> = exposed.map(|node| node.key).collect();
        while let Some(used) = changed.pop() {
            let exposure = self.exposure_of(used);
            for user in users.get(&used).into_iter().flatten() {
                if let Some(node) = self.nodes.get_mut(user)
                    && node.exposure | exposure != node.exposure
                {
                    node.exposure = node.exposure | exposure;
                    changed.push(*user);
                }
            }
        }
    }
}
