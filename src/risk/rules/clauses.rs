//! Parses the clauses that several commands share.

use crate::risk::assessment::{Effect, Target};
use crate::risk::findings::Findings;
use crate::sql::{Kind, Tokens};

/// Moves past `[ONLY] name [*]` or `ONLY (name)`.
pub fn eat_relation(tokens: &mut Tokens, effect: Effect) -> Option<Target> {
    let only = tokens.eat("only");
    let name = match only.then(|| tokens.eat_group()).flatten() {
        Some(mut group) => group.eat_name(),
        None => tokens.eat_name(),
    }?;
    tokens.eat("*");
    Some(Target { only, ..Target::relation(name, effect) })
}

/// Whether an option list, `(name [value], ...)`, enables the option with one of these names. Any
/// value other than `false`, `off` or `0` counts as on.
pub fn option_is_on(options: Tokens, names: &[&str], findings: &mut Findings) -> bool {
    let Some(option) = options.split(",").filter(|o| names.contains(&o.value(0))).last() else {
        return false;
    };
    findings.assessment.depends_on_literal |= matches!(option.kind(1), Kind::String | Kind::Number);
    !["false", "off", "0"].iter().any(|off| option.value(1).eq_ignore_ascii_case(off))
}

pub fn ends_in_cascade(tokens: Tokens) -> bool {
    tokens.len() > 1 && tokens.is(tokens.len() - 1, "cascade")
}
