//! The rules, a file per family of commands. Each records at least one finding.

mod alter;
mod body;
mod calls;
mod copy;
mod create;
mod drop;
mod filter;
mod maintenance;
mod prepared;
mod privileges;
mod query;
mod session;
mod tree;
mod writes;

pub(super) use self::body::{plpgsql, rule, sql};
pub(super) use self::calls::{SENDS_REQUEST, builtin};
pub(super) use self::session::guarded_setting;
use super::findings::Findings;
use super::{Effect, Target};
use crate::sql::{Kind, Statement, Tokens};

pub(super) fn statement(statement: &Statement, findings: &mut Findings) {
    let tokens = statement.tokens();
    let rest = tokens.skip(1);
    match tokens.bare(0) {
        "(" | "select" | "values" | "table" | "with" | "insert" | "update" | "delete" | "merge" => {
            query::statement(tokens, findings);
        }
        "copy" => copy::copy(rest, findings),
        "explain" => prepared::explain(rest, findings),
        "execute" => prepared::execute(rest, findings),
        "declare" => prepared::declare(rest, findings),
        "call" => calls::procedure(rest, findings),
        "do" => body::block(rest, findings),
        "create" => create::create(rest, findings),
        "alter" => alter::alter(rest, findings),
        "drop" => drop::drop(rest, findings),
        "truncate" => drop::truncate(rest, findings),
        "grant" | "revoke" | "reassign" | "comment" | "security" => {
            privileges::command(tokens, findings);
        }
        "vacuum" | "analyze" | "analyse" | "cluster" | "repack" | "reindex" | "refresh"
        | "checkpoint" | "lock" | "load" | "import" => maintenance::command(tokens, findings),
        _ => session::command(statement, findings),
    }
}

/// Moves past `[ONLY] name [*]` or `ONLY (name)`.
fn eat_relation(tokens: &mut Tokens, effect: Effect) -> Option<Target> {
    let only = tokens.eat("only");
    let name = match only.then(|| tokens.eat_group()).flatten() {
        Some(mut group) => group.eat_name(),
        None => tokens.eat_name(),
    }?;
    tokens.eat("*");
    Some(Target { only, ..Target::relation(name, effect) })
}

/// Whether an option list, `(name [value], ...)`, turns on the option with one of these names.
/// A value that is not plainly off counts as on.
fn option_is_on(options: Tokens, names: &[&str], findings: &mut Findings) -> bool {
    let Some(option) = options.split(",").filter(|o| names.contains(&o.value(0))).last() else {
        return false;
    };
    findings.assessment.depends_on_literal |= matches!(option.kind(1), Kind::String | Kind::Number);
    !["false", "off", "0"].iter().any(|off| option.value(1).eq_ignore_ascii_case(off))
}

fn ends_in_cascade(tokens: Tokens) -> bool {
    tokens.len() > 1 && tokens.is(tokens.len() - 1, "cascade")
}
