//! What a request tells the operator about a message's effect.

use super::plan::Plan;
use crate::risk::{Reached, Via};
use crate::store::{Impact, TableImpact};

pub fn impact(plan: &Plan<'_>) -> Impact {
    Impact {
        tables: plan.tables().map(table).collect(),
        recoverable: false,
        unbounded: plan.is_unbounded(),
        code_digest: plan.code_digest(),
    }
}

fn table(table: &Reached) -> TableImpact {
    TableImpact {
        name: table.display_name(),
        oid: table.oid,
        effect: table.effect,
        rows: table.rows,
        exact: table.exact,
        every_row: table.every_row,
        counted_elsewhere: table.via == Via::Child || table.relkind == 'v',
    }
}
