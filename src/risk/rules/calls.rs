//! Calls of functions and operators. Built-in ones are classed here; the others are recorded, to be
//! looked up in the catalog.

use super::session;
use crate::risk::assessment::{Atomicity, RiskLevel};
use crate::risk::builtins::{self, Function};
use crate::risk::findings::{Findings, Timing};
use crate::risk::mentions::Usage;
use crate::risk::operation::Operation;
use crate::sql::parameter_index;
use crate::sql::{Keyword, Kind, ObjectName, Tokens};

pub const SENDS_REQUEST: &str = "sends a request to another system, and that cannot be undone";

/// Whether an unqualified word before a parenthesis is part of the grammar, as COALESCE is.
pub fn is_syntax(kind: Kind, word: &str) -> bool {
    matches!(kind, Kind::Word(Some(Keyword::Reserved | Keyword::ColumnName)))
        || matches!(
            word,
            "operator"
                | "json"
                | "json_array"
                | "json_arrayagg"
                | "json_exists"
                | "json_objectagg"
                | "json_query"
                | "json_scalar"
                | "json_serialize"
                | "json_table"
                | "json_value"
                | "merge_action"
        )
}

/// Assesses the call whose function name spans the tokens from `at` to `end`.
pub fn call(tokens: Tokens, at: usize, end: usize, findings: &mut Findings) {
    let (schema, name) = tokens.name_parts(at, end);
    findings.mention(Usage::Call, schema, name);
    match builtins::function(schema, name) {
        Some(Function::SetConfig) if is_pg_dump_setup(tokens) => {
            findings.assessment.depends_on_literal = true;
        }
        Some(class) => builtin(class, name, tokens.group(end).unwrap_or_default(), findings),
        None => unknown(schema, name, findings),
    }
}

/// `value.f` calls `f(value)` when there is no such column.
pub fn field(usage: Usage, name: &str, findings: &mut Findings) {
    findings.mention(usage, None, name);
    match builtins::function(None, name) {
        // These need more than one argument.
        None | Some(Function::SetConfig | Function::Setval | Function::Notify) => {}
        Some(class) => builtin(class, name, Tokens::default(), findings),
    }
}

pub fn operator(tokens: Tokens, at: usize, findings: &mut Findings) {
    let qualified = tokens.is(at.wrapping_sub(1), ".") && !is_all_columns(tokens, at);
    let schema = qualified.then(|| tokens.value(at.wrapping_sub(2)));
    let all_columns = matches!(tokens.bare(at + 1), "from" | "," | ")") || at + 1 == tokens.len();
    match tokens.value(at) {
        "*" if all_columns && !qualified && !tokens.has(at.wrapping_sub(2), "operator (") => {}
        "!=" => findings.mention(Usage::Operator, schema, "<>"),
        name => findings.mention(Usage::Operator, schema, name),
    }
    if !builtins::is_operator(schema, tokens.value(at)) {
        unknown(schema, tokens.value(at), findings);
    }
}

/// Mentions the operators that a keyword such as BETWEEN implies. Postgres looks them up by name,
/// so they can be user-defined.
pub fn keyword(word: &str, findings: &mut Findings) {
    let operators: &[&str] = match word {
        "in" | "case" | "nullif" | "distinct" | "using" | "natural" => &["=", "<>"],
        "between" => &["<", "<=", ">", ">="],
        "like" => &["~~", "!~~"],
        "ilike" => &["~~*", "!~~*"],
        "similar" => &["~", "!~"],
        "default" => return findings.mention(Usage::Word, None, word),
        _ => &[],
    };
    operators.iter().for_each(|name| findings.mention(Usage::Operator, None, name));
}

/// `t.*`, unlike `OPERATOR(schema.*)`.
fn is_all_columns(tokens: Tokens, at: usize) -> bool {
    let opens_operator = |back: usize| tokens.has(at.wrapping_sub(back), "operator (");
    tokens.is(at, "*") && !opens_operator(4) && !opens_operator(6)
}

fn unknown(schema: Option<&str>, name: &str, findings: &mut Findings) {
    let name = ObjectName { schema: schema.map(str::to_owned), name: name.to_owned() };
    if let Timing::Stored(operation) = findings.timing {
        let reason = format!("later statements will call {name}, which is not built in");
        return findings.note(operation, RiskLevel::High, reason);
    }
    findings.assessment.unknown_calls.push(name);
}

pub fn builtin(class: Function, name: &str, arguments: Tokens, findings: &mut Findings) {
    use Atomicity::{Irreversible, Transactional};
    use RiskLevel::{Critical, High, Medium};
    // Every built-in that is not harmless is volatile, and the planner never calls those.
    if findings.timing == Timing::Planned {
        return;
    }
    let (operation, level, atomicity, effect) = match class {
        Function::Harmless | Function::HarmlessSet | Function::Indirect => return,
        Function::SetConfig => return set_config(arguments, findings),
        Function::Nextval => (Operation::Nextval, Medium, Transactional, "advances a sequence"),
        Function::Notify => (Operation::Notify, Medium, Transactional, "sends a notification"),
        Function::LargeObjectWrite => {
            (Operation::LargeObjectWrite, High, Transactional, "changes a large object")
        }
        Function::Administration => {
            (Operation::AdminFunction, High, Transactional, "changes the catalog")
        }
        Function::Setval => {
            (Operation::Setval, High, Irreversible, "moves a sequence, and no rollback undoes that")
        }
        Function::Signal => {
            (Operation::SignalBackend, High, Irreversible, "signals another connection")
        }
        Function::IrreversibleAdministration => (
            Operation::AdminFunction,
            High,
            Irreversible,
            "changes the server's state, and no rollback undoes that",
        ),
        Function::ServerFileAccess => {
            (Operation::ServerFileAccess, Critical, Irreversible, "reaches the server's files")
        }
        Function::RunsSql => {
            (Operation::DynamicSql, High, Transactional, "runs SQL that pghold cannot see")
        }
        Function::LeavesDatabase => (
            Operation::DynamicSql,
            High,
            Irreversible,
            "acts outside this transaction, where no rollback reaches",
        ),
        Function::SendsRequest => (Operation::FunctionCall, High, Irreversible, SENDS_REQUEST),
    };
    let stored = findings.timing != Timing::Now;
    if stored && level < High {
        return;
    }
    findings.assessment.unknown_reach |= operation == Operation::DynamicSql && !stored;
    findings.atomicity(atomicity);
    findings.note(operation, level, format!("{name}() {effect}"));
}

fn set_config(arguments: Tokens, findings: &mut Findings) {
    findings.assessment.depends_on_literal = true;
    let Some(name) = setting_name(arguments, findings).map(str::to_ascii_lowercase) else {
        let reason = "set_config() is given a computed name, so it could change any setting";
        return findings.note(Operation::UnsafeSet, RiskLevel::High, reason);
    };
    if name == "transaction_read_only" {
        let reason = "set_config() can make a read-only transaction writable, which SET cannot";
        findings.note(Operation::UnsafeSet, RiskLevel::High, reason);
    } else {
        session::guarded_setting(&name, findings);
    }
}

/// The first argument, if it is a constant or a known parameter. Drivers add a cast to either.
fn setting_name<'a>(arguments: Tokens<'a>, findings: &Findings<'a>) -> Option<&'a str> {
    let name = match arguments.kind(0) {
        Kind::String => arguments.value(0),
        Kind::Parameter if findings.timing == Timing::Now => {
            (*findings.bound.get(parameter_index(arguments.value(0))?)?)?
        }
        _ => return None,
    };
    let unchanged = [",", ":: text ,", ":: varchar ,"].iter().any(|rest| arguments.has(1, rest));
    (unchanged && !name.contains('\\')).then_some(name)
}

/// Recognizes pg_dump's query that sets `restrict_nonsystem_relation_kind`. It takes the name from
/// `pg_settings`, as older servers lack it, and would otherwise count as a computed name.
fn is_pg_dump_setup(tokens: Tokens) -> bool {
    tokens.len() == 15
        && tokens.has(0, "select set_config ( name ,")
        && tokens.kind(5) == Kind::String
        && matches!(tokens.value(5), "view, foreign-table" | "view" | "foreign-table")
        && tokens.has(6, ", false ) from pg_settings where name =")
        && tokens.kind(14) == Kind::String
        && tokens.value(14) == "restrict_nonsystem_relation_kind"
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_call_is_judged_by_its_function() {
        crate::risk::tests::examples(
            r#"
            SAFE SELECT: SELECT pg_advisory_lock(1), pg_catalog.lower('A'), random(), coalesce(1, 2)
            SAFE SELECT: SELECT t.*, 1 OPERATOR(pg_catalog.+) 2 FROM t
            SAFE SELECT: SELECT set_config('search_path', '', false)
            SAFE SELECT: SELECT set_config(name, 'view, foreign-table', false) FROM pg_settings WHERE name = 'restrict_nonsystem_relation_kind'
            MEDIUM NEXTVAL: SELECT nextval('s')
            MEDIUM NOTIFY: SELECT pg_notify('c', 'm')
            HIGH SETVAL: SELECT setval('s', 1)
            HIGH SETVAL: SELECT db.pg_catalog.U&"setva!006c" UESCAPE '!' ('s', 1)
            HIGH ADMIN FUNCTION: SELECT pg_stat_reset()
            HIGH SIGNAL BACKEND: SELECT (pid).pg_terminate_backend FROM pg_stat_activity
            HIGH SIGNAL BACKEND: SELECT g.pg_cancel_backend FROM generate_series(1, 9) g
            HIGH LARGE OBJECT WRITE: SELECT lo_unlink(1)
            HIGH DYNAMIC SQL: SELECT query_to_xml('SELECT wipe()', true, true, '')
            HIGH SET ROLE: SELECT set_config(E'R\157le', 'admin', false)
            HIGH UNSAFE SET: SELECT set_config('ro' || 'le', 'admin', false)
            HIGH UNSAFE SET: SELECT set_config('transaction_read_only', NULL, true)
            HIGH FUNCTION CALL: SELECT wipe()
            HIGH FUNCTION CALL: SELECT public.lower('A')
            HIGH FUNCTION CALL: SELECT "coalesce"(1)
            HIGH FUNCTION CALL: SELECT filter(1)
            HIGH FUNCTION CALL: SELECT join(1)
            HIGH FUNCTION CALL: SELECT DISTINCT ON (a) wipe() FROM t
            HIGH FUNCTION CALL: SELECT 1 OPERATOR(pg_catalog.+) wipe()
            HIGH FUNCTION CALL: SELECT * FROM t, wipe() AS (a int)
            HIGH FUNCTION CALL: SELECT * FROM ROWS FROM (wipe())
            HIGH FUNCTION CALL: SELECT * FROM CAST(1 BETWEEN wipe() AND 2 AS bool)
            HIGH FUNCTION CALL: SELECT * FROM t TABLESAMPLE wipe(1)
            HIGH FUNCTION CALL: SELECT 1 FETCH FIRST wipe() ROWS ONLY
            HIGH FUNCTION CALL: SELECT 1 === 2
            HIGH FUNCTION CALL: SELECT 1 OPERATOR(public.*) 2
            HIGH CALL: CALL wipe_proc()
            CRITICAL SERVER FILE ACCESS: SELECT pg_read_file('f')
            CRITICAL SERVER FILE ACCESS: CALL p(lo_export(1, 'f'))
            "#,
        );
    }
}
