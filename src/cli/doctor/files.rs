//! The config, policy and tokens files, read as `serve` reads them.

use std::path::Path;

use super::report::{Finding, Report, counted};
use crate::cli::data_dir::Serving;
use crate::cli::serve::{reload, tokens};
use crate::cli::{config, serve};
use crate::notify;
use crate::policy::{Policy, Scope, Tokens};
use crate::text::shell_word;

/// Its other keys were checked with the flags.
pub fn config(file: &config::File) -> Finding {
    match notify::read(&file.path, &file.text) {
        Ok(all) => {
            Finding::ok(format!("{}: {}", file.path.display(), counted(all.len(), "notifier")))
        }
        Err(problem) => Finding::failure(problem, "Correct that [[notify]] table, or remove it."),
    }
}

pub fn policy(path: &Path) -> Vec<Finding> {
    let policy = match Policy::load(path) {
        Ok(policy) => policy,
        Err(problem) => {
            return vec![Finding::failure(problem, "Correct the file, or give --policy default.")];
        }
    };
    let name = path.display();
    let summary = if policy.observe {
        Finding::warning(
            format!("{name} only observes: nothing is held, blocked or snapshotted"),
            "To enforce, give --policy default, or a file without \"observe\": true.",
        )
    } else {
        Finding::ok(format!("{name} loads, and is enforced"))
    };
    let notes = policy.notes.iter().map(|note| Finding::warning(note, "Remove the key."));
    std::iter::once(summary).chain(notes).collect()
}

/// Returns no tokens if the file cannot be read.
pub fn tokens(args: &serve::Args, report: &mut Report) -> Tokens {
    let (path, if_absent) = args.tokens_file();
    let name = path.display().to_string();
    let tokens = reload::read(&path, if_absent).and_then(|text| tokens::parse(&name, &text));
    let served = Serving::read(&args.data_dir).map(|serving| serving.tokens);
    let other = served.filter(|served| served.canonicalize().ok() != path.canonicalize().ok());
    let finding = match (&tokens, other.filter(|_| args.tokens.is_none())) {
        (Err(problem), _) => {
            Finding::failure(problem, "Correct the file, or name another with --tokens.")
        }
        (_, Some(other)) => Finding::warning(
            format!("the last server on this data folder read {}, not {name}", other.display()),
            format!("To check those tokens, add --tokens {}", shell_word(&other.to_string_lossy())),
        ),
        (Ok(tokens), None) => match tokens.identities() {
            [] => Finding::ok("none yet; `pghold token create NAME` makes one"),
            all => {
                let agents = all.iter().filter(|token| token.allows(Scope::QueryExecute)).count();
                let all = counted(all.len(), "token");
                Finding::ok(format!("{name}: {all}, of which {agents} can run SQL"))
            }
        },
    };
    report.add("tokens", [finding]);
    tokens.unwrap_or_default()
}
