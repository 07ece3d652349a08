//! The map's nodes, and looking up a statement's names in them.

use std::ops::BitOr;

use foldhash::HashMap;
use serde::Deserialize;

use super::exposure::Exposure;
use super::routine;
use crate::risk::assess::assess_call;
use crate::risk::builtins;
use crate::risk::mentions::{Mention, Mentions, Usage};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Aspect {
    /// Any use of a relation or its row type: a view's query, row policies,
    /// checks, index expressions, the types of its columns, its children.
    Relation,
    /// Producing a relation's rows: column defaults, or a materialized view's query.
    Defaults,
    /// Planning a write to a relation: its defaults and rules, and those of the relations under it.
    Writes,
    Function,
    /// A built-in function that is not harmless.
    Builtin,
    Operator,
    Family,
    /// Also stands for its array type.
    Type,
    /// What any expression can run: a user-defined cast or sort order for built-in types.
    Everything,
}

/// An aspect of the object with this OID.
pub type Key = (Aspect, u32);

const EVERYTHING: Key = (Aspect::Everything, 0);

/// Words that the rules treat as syntax, but that can still call a function of the same name: with
/// ordinary arguments, in an unusual position, or on a Postgres from before they were keywords.
#[rustfmt::skip]
const CALLABLE_KEYWORDS: [&str; 19] = [
    "substring", "overlay", "columns", "conflict", "escape", "ilike", "insert", "join",
    "json", "json_array", "json_arrayagg", "json_exists", "json_objectagg", "json_query",
    "json_scalar", "json_serialize", "json_table", "json_value", "merge_action",
];

#[derive(Debug)]
pub struct Node {
    pub key: Key,
    pub schema: Box<str>,
    pub name: Box<str>,
    /// Its own exposure, combined with that of everything that it uses.
    pub exposure: Exposure,
    /// Its dependencies according to the catalog. Names in a function's body are not included.
    pub uses: Vec<Key>,
    pub(super) traits: Traits,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Traits {
    /// `unary`: the function can be called with one argument. `of_row`: that can be a row.
    unary: bool,
    of_row: bool,
    pub(super) domain: bool,
    /// A relation that is only a composite type.
    composite: bool,
    pub(super) foreign: bool,
}

#[derive(Debug, Default)]
pub struct CodeMap {
    pub(super) nodes: HashMap<Key, Node>,
    pub(super) names: HashMap<Box<str>, Vec<Key>>,
    /// The node for each user-defined type, including array types, by OID.
    pub(super) types: HashMap<u32, Key>,
}

impl CodeMap {
    /// The exposure of a statement that mentions these names. It runs once for each shape and map,
    /// and on every cache miss, so it does one lookup a name and does not allocate.
    pub fn exposure(&self, mentions: &Mentions) -> Exposure {
        let of = |mention: Mention| {
            let exposure = self.candidates(mention).map(|node| node.exposure).reduce(BitOr::bitor);
            let exposure = exposure.unwrap_or_default() | self.unmapped_exposure(mention);
            if mention.stored && !exposure.at_parse { Exposure::default() } else { exposure }
        };
        let named = mentions.iter().map(of).reduce(BitOr::bitor);
        named.map_or_else(Exposure::default, |named| named | self.exposure_of(EVERYTHING))
    }

    /// The exposure of a parameter that the client declared with this user-defined type.
    pub fn type_exposure(&self, oid: u32) -> Exposure {
        self.type_node(oid).map_or(Exposure::UNKNOWN, |node| node.exposure)
    }

    pub fn type_node(&self, oid: u32) -> Option<&Node> {
        self.node(*self.types.get(&oid)?)
    }

    pub fn node(&self, key: Key) -> Option<&Node> {
        self.nodes.get(&key)
    }

    pub fn everything(&self) -> Option<&Node> {
        self.node(EVERYTHING)
    }

    pub(super) fn exposure_of(&self, key: Key) -> Exposure {
        self.node(key).map(|node| node.exposure).unwrap_or_default()
    }

    /// Every object that a name could resolve to, under any `search_path`.
    pub fn candidates<'a>(&'a self, mention: Mention<'a>) -> impl Iterator<Item = &'a Node> {
        let keys = self.names.get(mention.name).into_iter().flatten();
        keys.filter_map(|key| self.node(*key)).filter(move |node| {
            node.fits_usage(mention.usage) && mention.schema.is_none_or(|schema| node.is_in(schema))
        })
    }

    /// Whether the name must refer to an object, yet is neither in the map nor built in.
    pub fn lacks(&self, mention: Mention) -> bool {
        let built_in = || match mention.usage {
            Usage::Call => builtins::function(mention.schema, mention.name).is_some(),
            Usage::Operator => builtins::is_operator(mention.schema, mention.name),
            _ => false,
        };
        mention.usage.names_object() && self.candidates(mention).next().is_none() && !built_in()
    }

    pub(super) fn unmapped_exposure(&self, mention: Mention) -> Exposure {
        match mention.usage {
            Usage::Spelled => routine::exposure(&assess_call(mention.name)),
            _ if is_indirect(mention) => Exposure { dynamic: true, ..Exposure::CODE },
            _ if self.lacks(mention) => Exposure::UNKNOWN,
            _ => Exposure::default(),
        }
    }
}

/// Whether it calls a built-in function whose argument selects the code to run.
pub fn is_indirect(mention: Mention) -> bool {
    mention.usage == Usage::Call
        && builtins::function(mention.schema, mention.name) == Some(builtins::Function::Indirect)
}

impl Node {
    pub fn is_in(&self, schema: &str) -> bool {
        *self.schema == *schema || (schema == "pg_temp" && self.schema.starts_with("pg_temp_"))
    }

    fn fits_usage(&self, usage: Usage) -> bool {
        match (self.key.0, usage) {
            (Aspect::Relation, Usage::Read | Usage::Written | Usage::Type | Usage::Spelled)
            | (Aspect::Writes, Usage::Written)
            | (Aspect::Function, Usage::Call | Usage::Spelled)
            | (Aspect::Operator, Usage::Operator)
            | (Aspect::Type, Usage::Type | Usage::Call | Usage::Word)
            | (Aspect::Type, Usage::Selector | Usage::Spelled) => true,
            (Aspect::Relation, Usage::Word) => self.traits.composite || self.exposure.at_parse,
            (Aspect::Function, Usage::Field) => self.traits.of_row,
            (Aspect::Function, Usage::Selector) => self.traits.unary,
            (Aspect::Function, Usage::Word) => CALLABLE_KEYWORDS.contains(&&*self.name),
            _ => false,
        }
    }
}

impl std::fmt::Display for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}", self.schema, self.name)
    }
}
