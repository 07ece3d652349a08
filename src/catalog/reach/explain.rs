//! Row estimates from the JSON of EXPLAIN VERBOSE.

use serde::Deserialize;

use super::relation::Relation;
use crate::risk::Effect;
use crate::upstream::Row;

pub const EXPLAIN: &str = "EXPLAIN (FORMAT JSON, VERBOSE) ";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct QueryPlan {
    #[serde(rename = "Node Type")]
    node: String,
    #[serde(rename = "Operation")]
    operation: String,
    #[serde(rename = "Conflict Resolution")]
    on_conflict: String,
    #[serde(rename = "Parent Relationship")]
    relationship: String,
    #[serde(rename = "Schema")]
    schema: String,
    #[serde(rename = "Relation Name")]
    relation: String,
    #[serde(rename = "Index Cond")]
    index_condition: String,
    #[serde(rename = "Plan Rows")]
    pub rows: f64,
    #[serde(rename = "Plans")]
    children: Vec<QueryPlan>,
}

impl QueryPlan {
    pub fn parse(output: &[Row]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Explained {
            #[serde(rename = "Plan")]
            plan: QueryPlan,
        }
        let json = output.first()?.first()?.as_deref()?;
        // Rules give a plan for each statement that they add.
        let [only]: [Explained; 1] = serde_json::from_str(json).ok()?;
        Some(only.plan)
    }

    /// The rows fed to the nodes that modify `relation`. Such a node's own
    /// estimate is of the rows that it returns: none, without RETURNING.
    pub fn rows_written(&self, relation: &Relation, effect: Effect) -> Option<f64> {
        let nodes = self.nodes();
        let writers = nodes.iter().filter(|node| node.modifies(relation, effect));
        let inputs = writers.flat_map(|node| &node.children);
        // "Member" is Postgres 13's word for it.
        let inputs = inputs.filter(|input| matches!(&*input.relationship, "Outer" | "Member"));
        inputs.map(|input| input.rows).reduce(|a, b| a + b)
    }

    /// The plan looks up a list of keys, which the planner counts and need not guess.
    pub fn lists_keys(&self) -> bool {
        self.nodes().iter().any(|node| node.index_condition.contains(" = ANY ("))
    }

    fn modifies(&self, relation: &Relation, effect: Effect) -> bool {
        let same_schema = self.schema == relation.schema
            || relation.temporary && self.schema.starts_with("pg_temp");
        let same_effect = match (self.operation.as_str(), effect) {
            ("Insert", Effect::Update) => self.on_conflict == "UPDATE",
            ("Insert", Effect::Insert) | ("Update", Effect::Update) => true,
            ("Delete", Effect::Delete) | ("Merge", _) => true,
            _ => false,
        };
        self.node == "ModifyTable" && self.relation == relation.name && same_schema && same_effect
    }

    fn nodes(&self) -> Vec<&QueryPlan> {
        let mut nodes = vec![self];
        let mut next = 0;
        while let Some(&node) = nodes.get(next) {
            nodes.extend(&node.children);
            next += 1;
        }
        nodes
    }
}
