//! What a statement's snapshot must hold: which rows, and the other tables of their recovery groups.

use super::statement::AssessedStatement;
use crate::catalog;
use crate::policy::Policy;
use crate::recovery::{Granularity, StatementToSave};
use crate::risk::{Assessment, Effect, Reached, RiskLevel};
use crate::sql::{Control, ObjectName};
use crate::upstream::{Bound, Session, SessionError};

pub struct WhatToSave {
    pub grain: Granularity,
    companions: Vec<Reached>,
}

impl WhatToSave {
    /// `current` is the statement's assessment as of now. Rows are forecast only given the bound values.
    pub async fn of(
        session: &mut dyn Session,
        policy: &Policy,
        statement: &AssessedStatement<'_>,
        current: &Assessment,
        bound: Option<&Bound>,
    ) -> Result<Self, SessionError> {
        let severe = statement.assessment.level > RiskLevel::High;
        let names = if severe { grouped(policy, current) } else { Vec::new() };
        let mut companions = catalog::tables(session, names).await?;
        let changes = |table: &Reached| {
            current.permanent_tables().any(|own| own.oid == table.oid && own.effect > Effect::Alter)
        };
        companions.retain(|table| matches!(table.relkind, 'r' | 'p') && !changes(table));
        let grain = match bound {
            _ if is_copy_freeze(statement) => Granularity::Tables,
            Some(bound) => {
                Granularity::Rows(catalog::ctids(session, current, statement.parsed, bound).await?)
            }
            None => Granularity::LockedRows,
        };
        Ok(Self { grain, companions })
    }

    pub fn subject<'a>(&'a self, statement: &'a Assessment) -> StatementToSave<'a> {
        StatementToSave { statement, grain: &self.grain, companions: &self.companions }
    }
}

/// COPY FREEZE does not work within a new savepoint.
pub fn is_copy_freeze(statement: &AssessedStatement<'_>) -> bool {
    let options = statement.parsed.tokens().following("from");
    statement.parsed.control == Control::CopyIn
        && options.is_some_and(|tokens| (0..tokens.len()).any(|at| tokens.value(at) == "freeze"))
}

/// The members of each recovery group that the statement reaches. One without
/// a schema is looked for beside the table that was reached.
fn grouped(policy: &Policy, statement: &Assessment) -> Vec<ObjectName> {
    let parents = statement.facts.iter().flat_map(|facts| &facts.parents);
    let mut names = Vec::new();
    for table in
        statement.permanent_tables().chain(parents).filter(|table| table.effect > Effect::Alter)
    {
        let is_table = |member: &ObjectName| {
            member.name == table.name && member.schema.as_ref().is_none_or(|s| *s == table.schema)
        };
        let groups = policy.recovery_groups.iter().filter(|group| group.iter().any(is_table));
        names.extend(groups.flatten().map(|member| ObjectName {
            schema: member.schema.clone().or_else(|| Some(table.schema.clone())),
            name: member.name.clone(),
        }));
    }
    names.sort_unstable();
    names.dedup();
    names
}
