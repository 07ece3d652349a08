//! VACUUM, ANALYZE, REINDEX, LOCK and the other maintenance commands. None of them loses data.

use super::clauses::{eat_relation, option_is_on};
use crate::risk::assessment::Atomicity::{Irreversible, OutsideTransaction};
use crate::risk::assessment::Effect;
use crate::risk::assessment::RiskLevel::{High, Medium, Safe};
use crate::risk::findings::Findings;
use crate::risk::mentions::Usage;
use crate::risk::operation::Operation;
use crate::sql::Tokens;

const REWRITES: &str = "it rewrites tables, and blocks their use meanwhile";

pub fn command(tokens: Tokens, findings: &mut Findings) {
    let mut rest = tokens.skip(1);
    let options = rest.eat_group().unwrap_or_default();
    match tokens.bare(0) {
        "analyze" | "analyse" => {
            // ANALYZE evaluates the expressions of indexes and extended statistics.
            rest.eat("verbose");
            for name in rest.split(",").filter_map(|mut t| eat_relation(&mut t, Effect::Alter)) {
                findings.mention(Usage::Read, name.name.schema.as_deref(), &name.name.name);
            }
            findings.note(Operation::Analyze, Medium, "it updates the planner's statistics")
        }
        "vacuum" => {
            findings.atomicity(OutsideTransaction);
            if !rest.eat("full") && !option_is_on(options, &["full"], findings) {
                return findings.note(Operation::Vacuum, Medium, "it reclaims dead rows");
            }
            while ["freeze", "verbose", "analyze", "analyse"].iter().any(|word| rest.eat(word)) {}
            on_tables(Operation::VacuumFull, REWRITES, rest, findings);
        }
        word @ ("cluster" | "repack") => {
            rest.eat("verbose");
            let tables = rest.following("on").unwrap_or(rest).before("using");
            let online = option_is_on(options, &["concurrently"], findings);
            if tables.is_empty()
                || online
                || option_is_on(options, &["analyze", "analyse"], findings)
            {
                findings.atomicity(OutsideTransaction);
            }
            on_tables(
                if word == "cluster" { Operation::Cluster } else { Operation::Repack },
                REWRITES,
                tables,
                findings,
            );
        }
        "reindex" => {
            let one = rest.eat("table") || rest.eat("index");
            if rest.eat("concurrently")
                || option_is_on(options, &["concurrently"], findings)
                || !one
            {
                findings.atomicity(OutsideTransaction);
            }
            let tables = if one { rest } else { Tokens::default() };
            on_tables(
                Operation::Reindex,
                "it rebuilds indexes, and can block their tables",
                tables,
                findings,
            );
        }
        "refresh" if rest.eat("materialized view") => {
            rest.eat("concurrently");
            let reason = "it replaces the rows of a materialized view";
            on_tables(Operation::RefreshMaterializedView, reason, rest, findings);
        }
        "lock" => {
            rest.eat("table");
            if rest.find("in access share mode").is_none() {
                return on_tables(
                    Operation::Lock,
                    "it can block other connections",
                    rest,
                    findings,
                );
            }
            findings.note(Operation::Lock, Safe, "it takes only the lock that a read takes");
        }
        "checkpoint" => {
            findings.note(Operation::Checkpoint, High, "it makes the whole server write to disk")
        }
        "load" => {
            findings.atomicity(Irreversible);
            findings.note(Operation::Load, High, "it loads a library into the server");
        }
        "import" if rest.has(0, "foreign schema") => {
            findings.note(Operation::ImportForeignSchema, High, "it creates foreign tables");
        }
        _ => findings.unknown_command(),
    }
}

fn on_tables(operation: Operation, reason: &str, tables: Tokens, findings: &mut Findings) {
    findings.change(operation, High, reason);
    for mut table in tables.split(",") {
        if let Some(target) = eat_relation(&mut table, Effect::Alter) {
            findings.target(target);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn maintenance_is_held_when_it_blocks_others() {
        crate::risk::tests::examples(
            "
            SAFE LOCK: LOCK TABLE a, b IN ACCESS SHARE MODE NOWAIT
            MEDIUM ANALYZE: ANALYZE t
            MEDIUM VACUUM: VACUUM (FULL false, ANALYZE) t
            HIGH VACUUM FULL: VACUUM FULL t
            HIGH VACUUM FULL: VACUUM (VERBOSE, FULL)
            HIGH LOCK: LOCK t
            HIGH CLUSTER: CLUSTER t USING i
            HIGH REPACK: REPACK t
            HIGH REINDEX: REINDEX DATABASE d
            HIGH REFRESH MATERIALIZED VIEW: REFRESH MATERIALIZED VIEW CONCURRENTLY m
            ",
        );
    }
}
