//! The code in a database, and the names that lead to it.
//!
//! The map is a graph of what using one object can set off. It goes by bare
//! names across all schemas, so it holds for every role and `search_path`.

mod build;
mod routine;

use std::ops::BitOr;

use foldhash::HashMap;
use serde::Deserialize;

pub use self::build::Inventory;
pub use self::routine::Routine;
use super::{Mention, Mentions, Usage, builtins};

/// What running or planning a statement can set off, apart from triggers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exposure {
    /// Code that is not known to be harmless, or a name that the map does not have.
    /// Each of the others implies this.
    pub code: bool,
    /// Code that the guard cannot be trusted with, such as an effect that a rollback does not undo.
    pub hazard: bool,
    /// Code that Parse alone can run, such as a domain's check.
    pub at_parse: bool,
    /// Code that runs SQL given as text.
    pub dynamic: bool,
}

impl Exposure {
    const CODE: Self = Self { code: true, hazard: false, at_parse: false, dynamic: false };
    const HAZARD: Self = Self { hazard: true, ..Self::CODE };
    /// It could be a new domain.
    const UNKNOWN: Self = Self { at_parse: true, ..Self::CODE };
}

impl BitOr for Exposure {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self {
            code: self.code | other.code,
            hazard: self.hazard | other.hazard,
            at_parse: self.at_parse | other.at_parse,
            dynamic: self.dynamic | other.dynamic,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Aspect {
    /// Any use of a relation or its row type: a view's query, row policies,
    /// checks, index expressions, the types of its columns, its children.
    Relation,
    /// Making a relation's rows: column defaults, or a materialized view's query.
    Defaults,
    /// Planning a write to a relation: its defaults and rules, and those of what is under it.
    Writes,
    Function,
    /// A built-in function that is not harmless.
    Builtin,
    Operator,
    Family,
    /// Also stands for its array type.
    Type,
    /// What any expression can set off: a user's cast or sort order for built-in types.
    Everything,
}

/// An aspect of the object with this OID.
pub type Key = (Aspect, u32);

const EVERYTHING: Key = (Aspect::Everything, 0);

/// Words that are taken for syntax, and can still call a function of their name: with plain
/// arguments, in an odd place, or before the version of Postgres that made them keywords.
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
    /// Its own and that of all that it leads to.
    pub exposure: Exposure,
    /// What the catalog says that it uses. The names in a function's body are not here.
    pub uses: Vec<Key>,
    traits: Traits,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default)]
struct Traits {
    /// A function that one argument is enough for, and one that can take a row as that.
    unary: bool,
    of_row: bool,
    domain: bool,
    /// A relation that is only a composite type.
    composite: bool,
    foreign: bool,
}

#[derive(Debug, Default)]
pub struct CodeMap {
    nodes: HashMap<Key, Node>,
    names: HashMap<Box<str>, Vec<Key>>,
    /// Each user's type, arrays too, and the node that stands for it.
    types: HashMap<u32, Key>,
}

impl CodeMap {
    /// Runs once for each shape and map, and on every cache miss: a lookup for each name, no allocation.
    pub fn exposure(&self, mentions: &Mentions) -> Exposure {
        let of = |mention: Mention| {
            let exposure = self.candidates(mention).map(|node| node.exposure).reduce(BitOr::bitor);
            let exposure = exposure.unwrap_or_default() | self.beyond_map(mention);
            if mention.stored && !exposure.at_parse { Exposure::default() } else { exposure }
        };
        let named = mentions.iter().map(of).reduce(BitOr::bitor);
        named.map_or_else(Exposure::default, |named| named | self.exposure_of(EVERYTHING))
    }

    /// For a parameter that a client declares to be of this type, which is not built in.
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

    fn exposure_of(&self, key: Key) -> Exposure {
        self.node(key).map(|node| node.exposure).unwrap_or_default()
    }

    /// All that a name could stand for, under any `search_path`.
    pub fn candidates<'a>(&'a self, mention: Mention<'a>) -> impl Iterator<Item = &'a Node> {
        let keys = self.names.get(mention.name).into_iter().flatten();
        keys.filter_map(|key| self.node(*key)).filter(move |node| {
            node.serves(mention.usage) && mention.schema.is_none_or(|schema| node.is_in(schema))
        })
    }

    /// Whether a name must stand for something that is neither here nor built in.
    pub fn lacks(&self, mention: Mention) -> bool {
        let built_in = || match mention.usage {
            Usage::Call => builtins::function(mention.schema, mention.name).is_some(),
            Usage::Operator => builtins::is_operator(mention.schema, mention.name),
            _ => false,
        };
        mention.usage.names_object() && self.candidates(mention).next().is_none() && !built_in()
    }

    fn beyond_map(&self, mention: Mention) -> Exposure {
        match mention.usage {
            Usage::Spelled => routine::exposure(&super::assess_call(mention.name)),
            _ if is_indirect(mention) => Exposure { dynamic: true, ..Exposure::CODE },
            _ if self.lacks(mention) => Exposure::UNKNOWN,
            _ => Exposure::default(),
        }
    }
}

/// Whether it calls a built-in that is told by a value which code to run.
pub fn is_indirect(mention: Mention) -> bool {
    mention.usage == Usage::Call
        && builtins::function(mention.schema, mention.name) == Some(builtins::Function::Indirect)
}

impl Node {
    pub fn is_in(&self, schema: &str) -> bool {
        *self.schema == *schema || (schema == "pg_temp" && self.schema.starts_with("pg_temp_"))
    }

    fn serves(&self, usage: Usage) -> bool {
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
