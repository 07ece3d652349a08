//! Recognizes the commands that change a connection's transaction, prepared statements or settings.

use super::tokens::{Kind, Tokens};

/// What a statement does to the state of its connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    None,
    Begin,
    /// COMMIT or END.
    Commit {
        chain: bool,
    },
    /// ROLLBACK or ABORT.
    Rollback {
        chain: bool,
    },
    PrepareTransaction,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// `PREPARE name AS ...`
    Prepare(String),
    /// `DEALLOCATE name`; `None` for ALL.
    Deallocate(Option<String>),
    DiscardAll,
    /// SET or RESET of a parameter, named in lower case (`all` for RESET ALL).
    /// `value` is `None` for RESET and DEFAULT; a list is joined with commas.
    Set {
        name: String,
        value: Option<String>,
    },
    /// SET CONSTRAINTS, which can fire deferred triggers.
    SetConstraints,
    /// COPY FROM STDIN.
    CopyIn,
}

impl Control {
    pub(super) fn of(tokens: Tokens) -> Self {
        // A savepoint may be called `savepoint`, but its name always comes last.
        let last = tokens.len() - 1;
        let last_name = || tokens.value(last).to_owned();
        let chain = || tokens.find("and chain").is_some();
        match (tokens.bare(0), tokens.bare(1)) {
            ("begin", _) | ("start", "transaction") => Self::Begin,
            ("commit" | "rollback", "prepared") => Self::None,
            ("commit" | "end", _) => Self::Commit { chain: chain() },
            ("rollback", _) if tokens.find("to").is_some() => Self::RollbackTo(last_name()),
            ("rollback" | "abort", _) => Self::Rollback { chain: chain() },
            ("savepoint", _) => Self::Savepoint(last_name()),
            ("release", _) => Self::Release(last_name()),
            ("prepare", "transaction") if tokens.kind(2) == Kind::String => {
                Self::PrepareTransaction
            }
            ("prepare", _) => Self::Prepare(tokens.value(1).to_owned()),
            ("deallocate", _) => Self::Deallocate((!tokens.is(last, "all")).then(last_name)),
            ("discard", "all") => Self::DiscardAll,
            ("set", "constraints") => Self::SetConstraints,
            ("set", _) => set(tokens.skip(1)).unwrap_or(Self::None),
            ("reset", _) => {
                let mut rest = tokens.skip(1);
                let name = phrase_setting(&mut rest).unwrap_or_else(|| dotted_setting(&mut rest));
                Self::Set { name, value: None }
            }
            ("copy", _) if copies_from_client(tokens) => Self::CopyIn,
            _ => Self::None,
        }
    }
}

/// Postgres takes STDIN and STDOUT to mean the same: the client.
fn copies_from_client(tokens: Tokens) -> bool {
    let direction = tokens.top().find(|&at| matches!(tokens.bare(at), "from" | "to"));
    direction.is_some_and(|at| tokens.has(at, "from stdin") || tokens.has(at, "from stdout"))
}

/// Returns `None` for the forms that assign no parameter, such as SET TRANSACTION.
fn set(mut rest: Tokens) -> Option<Control> {
    let assigns = |t: Tokens| matches!(t.bare(t.name_end(0)), "=" | "to" | "from");
    if matches!(rest.bare(0), "session" | "local") && !assigns(rest) && !rest.is(1, "authorization")
    {
        rest = rest.skip(1);
    }
    let name = if assigns(rest) {
        let name = dotted_setting(&mut rest);
        (rest.eat("=") || rest.eat("to")).then_some(name)?
    } else {
        phrase_setting(&mut rest)?
    };
    let resets = rest.is_empty() || rest.is(0, "default");
    let item = |item: Tokens| (0..item.len()).map(|at| item.value(at)).collect::<String>();
    let value = (!resets).then(|| rest.split(",").map(item).collect::<Vec<_>>().join(","));
    Some(Control::Set { name, value })
}

/// Reads the name of a parameter that has its own syntax, such as SET TIME ZONE.
fn phrase_setting(rest: &mut Tokens) -> Option<String> {
    const PHRASES: [(&str, &str); 6] = [
        ("time zone", "timezone"),
        ("session authorization", "session_authorization"),
        ("role", "role"),
        ("names", "client_encoding"),
        ("schema", "search_path"),
        ("xml option", "xmloption"),
    ];
    if rest.is(1, ".") {
        return None;
    }
    PHRASES.iter().find(|(phrase, _)| rest.eat(phrase)).map(|(_, name)| (*name).to_owned())
}

/// Postgres ignores the case of a parameter's name even in quotes.
fn dotted_setting(rest: &mut Tokens) -> String {
    let end = rest.name_end(0);
    let name: String = (0..end).map(|at| rest.value(at)).collect();
    *rest = rest.skip(end);
    name.to_ascii_lowercase()
}
