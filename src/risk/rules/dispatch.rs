//! Sends a statement to the rules for its command, by its first keyword.

use super::{
    alter, body, copy, create, drop, explain, maintenance, prepared, privileges, procedure, query,
    session,
};
use crate::risk::findings::Findings;
use crate::sql::Statement;

pub fn statement(statement: &Statement, findings: &mut Findings) {
    let tokens = statement.tokens();
    let rest = tokens.skip(1);
    match tokens.bare(0) {
        "(" | "select" | "values" | "table" | "with" | "insert" | "update" | "delete" | "merge" => {
            query::statement(tokens, findings);
        }
        "copy" => copy::copy(rest, findings),
        "explain" => explain::explain(rest, findings),
        "execute" => prepared::execute(rest, findings),
        "declare" => prepared::declare(rest, findings),
        "call" => procedure::call(rest, findings),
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
