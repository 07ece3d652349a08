//! One of the policy's ordered rules.
//!
//! Doubt counts against the statement. An `allow` matches only if it surely
//! covers all of it; `approve` and `block` match if they may touch any part.

use super::document::Node;
use super::names::{self, ANY};
use super::operations::operations;
use crate::risk::{
    Assessment, Atomicity, Effect, Facts, ObjectKind, Operation, Reached, RiskLevel, Via,
};
use crate::sql::ObjectName;

/// The largest count that a JSON number holds exactly.
pub const MAX_ROWS: u64 = 1 << 53;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Allow,
    Approve,
    Block,
}

impl Action {
    pub fn read(node: &Node) -> Result<Self, String> {
        let choices = [("allow", Self::Allow), ("approve", Self::Approve), ("block", Self::Block)];
        node.choice("action", &choices)
    }
}

/// A condition that is `None` holds for every statement.
#[derive(Clone, Debug)]
pub struct Rule {
    pub action: Action,
    pub reason: Option<String>,
    pub max_rows: Option<u64>,
    /// What it allows is snapshotted whatever its level, so that it can be undone.
    pub snapshot: bool,
    min_rows: Option<u64>,
    agents: Option<Vec<String>>,
    databases: Option<Vec<String>>,
    levels: Option<Vec<RiskLevel>>,
    operations: Option<Vec<Operation>>,
    tables: Option<Vec<ObjectName>>,
}

impl Rule {
    pub fn read(node: &Node) -> Result<Self, String> {
        let text = |node: &Node| Ok(node.text()?.trim().to_owned());
        let rows = |node: &Node| node.integer(0, MAX_ROWS);
        let mut fields = node.fields()?;
        let action = fields.read("action", Action::read)?;
        let rule = Self {
            action: action.unwrap_or(Action::Block),
            reason: fields.read("reason", text)?,
            max_rows: fields.read("max_rows", rows)?,
            snapshot: fields.read("snapshot", Node::boolean)?.unwrap_or(false),
            min_rows: fields.read("min_rows", rows)?,
            agents: fields.read("agent", |node| some(node, text))?,
            databases: fields.read("database", |node| some(node, text))?,
            levels: fields.read("risk_level", |node| some(node, names::level))?,
            operations: fields.read("operation", |node| some(node, names::operation))?,
            tables: fields.read("table", |node| Ok(some(node, names::table_patterns)?.concat()))?,
        };
        fields.finish()?;
        if action.is_none() {
            return Err(node.error("a rule needs an action: allow, approve or block"));
        }
        if rule.min_rows.zip(rule.max_rows).is_some_and(|(min, max)| min > max) {
            return Err(node.error("min_rows is above max_rows, so the rule can never match"));
        }
        Ok(rule)
    }

    pub fn matches(&self, agent: &str, database: &str, assessment: &Assessment) -> bool {
        let named = |names: &Option<Vec<String>>, name| {
            names.as_ref().is_none_or(|names| names.iter().any(|n| n == name || n == ANY))
        };
        named(&self.agents, agent)
            && named(&self.databases, database)
            && self.levels.as_ref().is_none_or(|levels| levels.contains(&assessment.level))
            && self.matches_rows(assessment)
            && match self.action {
                Action::Allow => self.covers(assessment),
                Action::Approve | Action::Block => self.touches(assessment),
            }
    }

    fn matches_rows(&self, assessment: &Assessment) -> bool {
        if self.min_rows.is_none() && self.max_rows.is_none() {
            return true;
        }
        let range = self.min_rows.unwrap_or(0)..=self.max_rows.unwrap_or(u64::MAX);
        // A count says nothing of a GRANT or a read.
        assessment.targets.iter().any(|target| changes_rows(target.effect))
            && rows_changed(assessment).map_or(self.action != Action::Allow, |n| range.contains(&n))
    }

    fn covers(&self, assessment: &Assessment) -> bool {
        // The SELECT that feeds an INSERT need not be listed.
        let covers_operations = self.operations.as_ref().is_none_or(|listed| {
            let covered = |&(o, level): &_| level == RiskLevel::Safe || listed.contains(&o);
            listed.contains(&assessment.operation) && assessment.operations.iter().all(covered)
        });
        let covers_tables = self.tables.as_ref().is_none_or(|patterns| {
            let covered = |(schema, name): (Option<&str>, &str)| {
                let mut named = patterns.iter().filter(|p| p.name == name || p.name == ANY);
                named.any(|pattern| pattern.schema.is_none() || pattern.schema.as_deref() == schema)
            };
            let mut tables = tables(assessment, false).peekable();
            !assessment.beyond_targets
                && assessment.targets.iter().all(|target| target.kind == ObjectKind::Relation)
                && !assessment.facts.as_ref().is_some_and(|facts| unresolved(assessment, facts))
                && tables.peek().is_some()
                && tables.all(covered)
        });
        let reach_known = assessment.facts.is_some()
            || assessment.targets.is_empty()
            || assessment.level < RiskLevel::High;
        covers_operations && covers_tables && reach_known
    }

    fn touches(&self, assessment: &Assessment) -> bool {
        let touches_operation = (self.operations.as_ref())
            .is_none_or(|listed| operations(assessment).any(|o| listed.contains(&o)));
        let touches_table = self.tables.as_ref().is_none_or(|patterns| {
            let parents = assessment.facts.iter().flat_map(|facts| &facts.parents);
            let parents = parents.map(|table| (Some(table.schema.as_str()), table.name.as_str()));
            tables(assessment, true).chain(parents).any(|(schema, name)| {
                let mut named = patterns.iter().filter(|p| p.name == name || p.name == ANY);
                named.any(|p| p.schema.as_deref().zip(schema).is_none_or(|(a, b)| a == b))
            })
        });
        touches_operation && touches_table
    }
}

/// One value or a list, which must not be empty: that could mean all or none.
fn some<T>(node: &Node, read: impl Fn(&Node) -> Result<T, String>) -> Result<Vec<T>, String> {
    match node.each(read)? {
        values if values.is_empty() => {
            Err(node.error("the list is empty; to match all, leave it out"))
        }
        values => Ok(values),
    }
}

/// The tables that a statement changes or reads, each with its schema if that is known.
fn tables(
    assessment: &Assessment,
    with_children: bool,
) -> impl Iterator<Item = (Option<&str>, &str)> {
    let facts = assessment.facts.as_ref();
    let reached = facts.map_or(&[][..], |facts| &facts.tables);
    let unresolved = assessment.targets.iter().filter(move |target| {
        target.kind == ObjectKind::Relation
            && facts.is_none_or(|f| f.missing.contains(&target.name))
    });
    // A table that is read under the name by which it is written is the same table.
    let read = (assessment.reads.iter())
        .filter(|name| !assessment.targets.iter().any(|target| target.name == **name));
    let spelled = unresolved.map(|target| &target.name).chain(read);
    (reached.iter().filter(move |table| with_children || table.via != Via::Child))
        .map(|table| (Some(table.schema.as_str()), table.name.as_str()))
        .chain(spelled.map(|name| (name.schema.as_deref(), name.name.as_str())))
}

/// A table that does not exist yet may, by the time the statement runs, and reach anywhere.
fn unresolved(assessment: &Assessment, facts: &Facts) -> bool {
    (assessment.targets.iter())
        .any(|t| t.effect != Effect::Create && facts.missing.contains(&t.name))
}

fn changes_rows(effect: Effect) -> bool {
    !matches!(effect, Effect::Create | Effect::Alter)
}

/// In all tables and all statements of its message, if its own are known and are all that it does.
fn rows_changed(assessment: &Assessment) -> Option<u64> {
    let facts = assessment.facts.as_ref()?;
    if assessment.unknown_reach
        || assessment.beyond_targets
        || assessment.atomicity != Atomicity::Transactional
        || !facts.unknown.is_empty()
        || !assessment
            .targets
            .iter()
            .all(|t| t.kind == ObjectKind::Relation && changes_rows(t.effect))
        || unresolved(assessment, facts)
    {
        return None;
    }
    // A view that is dropped has no count, so the total is unknown.
    let drops_view = |t: &Reached| (t.relkind, t.effect) == ('v', Effect::Drop);
    let mut counted = (facts.tables.iter())
        .filter(|t| changes_rows(t.effect) && (t.has_own_count() || drops_view(t)));
    let own = counted.try_fold(0u64, |sum, table| Some(sum.saturating_add(table.rows?)))?;
    Some(own.max(facts.message_rows))
}
