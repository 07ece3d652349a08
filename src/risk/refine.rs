//! Adjusts an assessment using catalog facts and the policy's limits.
//!
//! A level is lowered only when the facts are complete: every target exists and nothing is unknown.

use super::assessment::RiskLevel::{Critical, High, ImpactCritical, Low};
use super::assessment::{Assessment, Effect, ObjectKind, Target};
use super::builtins;
use super::facts::{Facts, Reached, Totals, Via};
use super::operation::Operation;
use crate::sql::ObjectName;

/// The policy's thresholds for IMPACT_CRITICAL.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub max_rows: u64,
    pub max_percent: f64,
    pub protected_tables: Vec<ObjectName>,
    pub protected_columns: Vec<(ObjectName, String)>,
}

/// Adjusts an assessment by what the catalog says, and records the facts in it.
pub fn refine(assessment: &mut Assessment, facts: Facts, limits: &Limits) {
    if assessment.level >= High {
        adjust(assessment, &facts, limits);
    }
    assessment.facts = Some(facts);
}

/// Applies the limits using only the statement's text, for when the catalog is not available.
pub fn apply_limits(assessment: &mut Assessment, limits: &Limits) {
    let changes: Vec<Change> = assessment.targets.iter().map(Change::from).collect();
    let reasons = over_limits(&changes, limits);
    raise_to_impact_critical(assessment, reasons);
}

impl Assessment {
    /// Applies the row limits to the totals of the whole message. Call it after `refine`.
    pub fn count_with(&mut self, message: &Totals, limits: &Limits) {
        let Some(facts) = &mut self.facts else { return };
        let own = || facts.tables.iter().filter(|t| t.has_own_count() && !t.temporary);
        let writes = || own().filter(|table| table.effect.is_by_row());
        let mut reasons = Vec::new();
        let rows = message.rows(Effect::is_by_row);
        let own_rows = writes().filter_map(|table| table.rows).fold(0, u64::saturating_add);
        if writes().next().is_some() && rows > limits.max_rows && rows > own_rows {
            let limit = limits.max_rows;
            reasons.push(format!(
                "its statements write {rows} rows in all, over the limit of {limit}"
            ));
        }
        for table in writes().filter(|table| message.rows_of(table) > table.rows.unwrap_or(0)) {
            let change = Change { rows: Some(message.rows_of(table)), ..Change::from(table) };
            reasons.extend(
                over_percent(&change, limits).map(|over| format!("its statements change {over}")),
            );
        }
        if own().any(|table| table.effect > Effect::Alter) {
            facts.message_rows = message.rows(|effect| effect > Effect::Alter);
        }
        raise_to_impact_critical(self, reasons);
    }
}

fn adjust(assessment: &mut Assessment, facts: &Facts, limits: &Limits) {
    let complete = facts.missing.is_empty()
        && facts.unknown.is_empty()
        && !facts.tables.is_empty()
        && !assessment.unknown_reach
        && !assessment.beyond_targets;
    if complete && only_temporary(assessment, facts) {
        assessment.relevel(|level| if level >= High { Low } else { level });
        assessment.reasons = vec!["it changes only this connection's temporary objects".to_owned()];
        return;
    }
    if let Some(table) = facts.tables.iter().find(|table| is_catalog_write(table))
        && !assessment.operations.iter().any(|(operation, _)| *operation == Operation::CatalogWrite)
    {
        assessment.record(Operation::CatalogWrite, Critical);
        assessment.reasons.insert(0, format!("it changes the system's {}", table.display_name()));
    }
    if assessment.targets.iter().any(|target| target.effect == Effect::Drop && target.cascade) {
        cascade(assessment, facts, complete);
    }

    let altered = |name: &&ObjectName| {
        assessment.targets.iter().any(|t| t.name == **name && t.effect != Effect::Create)
    };
    let absent = facts.missing.iter().filter(altered).take(3);
    let absent: Vec<String> = absent.map(|name| format!("{name} does not exist now")).collect();
    assessment.reasons.extend(absent);

    let reached = facts.tables.iter().chain(&facts.parents).filter(|table| !table.temporary);
    let mut changes: Vec<Change> = reached.map(Change::from).collect();
    // A target that does not exist yet is judged by its name. An earlier statement in the same
    // message may create it.
    let absent = |t: &&Target| t.effect == Effect::Create || facts.missing.contains(&t.name);
    changes.extend(assessment.targets.iter().filter(absent).map(Change::from));
    let mut reasons = over_limits(&changes, limits);
    reasons.extend(facts.unknown.iter().cloned());
    if assessment.unknown_reach {
        reasons.push("its reach is unknown".to_owned());
    }
    raise_to_impact_critical(assessment, reasons);
}

fn only_temporary(assessment: &Assessment, facts: &Facts) -> bool {
    // Locking a view locks the tables under it, which the facts do not list.
    let locks_more =
        |table: &Reached| assessment.operation == Operation::Lock && table.relkind == 'v';
    facts.tables.iter().all(|table| table.temporary && !locks_more(table))
        && assessment.targets.iter().all(|target| target.kind == ObjectKind::Relation)
}

fn is_catalog_write(table: &Reached) -> bool {
    table.effect > Effect::Alter && builtins::is_system_schema(&table.schema)
}

/// DROP ... CASCADE is CRITICAL exactly when it also drops something that holds data.
fn cascade(assessment: &mut Assessment, facts: &Facts, complete: bool) {
    let loses_data = |table: &&Reached| {
        matches!(table.relkind, 'r' | 'p' | 'm' | 'c')
            && matches!(table.effect, Effect::Drop | Effect::DropColumn)
    };
    let lost: Vec<&Reached> = facts.tables.iter().filter(loses_data).collect();
    if !lost.is_empty() {
        assessment.record(assessment.operation, Critical);
        let unnamed = lost.iter().filter(|table| table.via != Via::Named);
        let names: Vec<String> = unnamed.take(10).map(|table| table.display_name()).collect();
        if !names.is_empty() {
            assessment.reasons.push(format!("CASCADE also loses data in {}", names.join(", ")));
        }
    } else if complete && assessment.level == Critical && assessment.operations.len() == 1 {
        assessment.relevel(|level| level.min(High));
        assessment
            .reasons
            .push("the catalog shows that CASCADE takes nothing with data".to_owned());
    }
}

fn raise_to_impact_critical(assessment: &mut Assessment, reasons: Vec<String>) {
    if reasons.is_empty() || assessment.level < High {
        return;
    }
    assessment.relevel(|level| if level == High { ImpactCritical } else { level });
    for reason in reasons.into_iter().take(12) {
        if !assessment.reasons.contains(&reason) {
            assessment.reasons.push(reason);
        }
    }
}

/// A change to one relation, as the text or the catalog describes it.
struct Change<'a> {
    schema: Option<&'a str>,
    name: &'a str,
    effect: Effect,
    columns: &'a [String],
    rows: Option<u64>,
    exact: bool,
    table_rows: Option<u64>,
}

impl<'a> From<&'a Target> for Change<'a> {
    fn from(target: &'a Target) -> Self {
        let Target { name, effect, columns, rows, .. } = target;
        let schema = name.schema.as_deref();
        Self {
            schema,
            name: &name.name,
            effect: *effect,
            columns,
            rows: *rows,
            exact: true,
            table_rows: None,
        }
    }
}

impl<'a> From<&'a Reached> for Change<'a> {
    fn from(table: &'a Reached) -> Self {
        Self {
            schema: Some(&table.schema),
            name: &table.name,
            effect: table.effect,
            columns: &table.columns,
            rows: table.rows.filter(|_| table.has_own_count()),
            exact: table.exact,
            table_rows: table.table_rows,
        }
    }
}

impl Change<'_> {
    /// Whether this changes `table`. A name without a schema, on either side, matches any schema.
    fn is_of(&self, table: &ObjectName) -> bool {
        table.name == self.name
            && table.schema.as_deref().zip(self.schema).is_none_or(|(a, b)| a == b)
    }

    fn touches(&self, column: &str) -> bool {
        let whole_rows = self.columns.is_empty() && self.effect > Effect::Alter;
        whole_rows || self.columns.iter().any(|changed| changed == column)
    }
}

fn over_limits(changes: &[Change], limits: &Limits) -> Vec<String> {
    let mut reasons = Vec::new();
    let writes = || changes.iter().filter(|c| c.effect.is_by_row());
    let rows = writes().filter_map(|change| change.rows).fold(0, u64::saturating_add);
    if rows > limits.max_rows {
        let about = if writes().all(|change| change.exact) { "" } else { "about " };
        reasons
            .push(format!("it writes {about}{rows} rows, over the limit of {}", limits.max_rows));
    }
    let shares = writes().filter_map(|change| over_percent(change, limits));
    reasons.extend(shares.map(|over| format!("it changes {over}")));
    for table in &limits.protected_tables {
        if changes.iter().any(|change| change.is_of(table)) {
            reasons.push(format!("{table} is a protected table"));
        }
    }
    for (table, column) in &limits.protected_columns {
        if changes.iter().any(|change| change.is_of(table) && change.touches(column)) {
            reasons.push(format!("{table}.{column} is a protected column"));
        }
    }
    reasons
}

/// Describes the share of its table that an UPDATE or DELETE changes, if that is over the limit.
fn over_percent(change: &Change, limits: &Limits) -> Option<String> {
    // A one-row write is never over the limit, however small the table.
    let (rows @ 2.., of @ 1..) = change.rows.zip(change.table_rows)? else { return None };
    let percent = (rows as f64 * 100. / of as f64).min(100.);
    let (name, limit) = (change.name, limits.max_percent);
    (change.effect != Effect::Insert && percent > limit)
        .then(|| format!("about {percent:.0}% of {name}, over the limit of {limit}%"))
}
