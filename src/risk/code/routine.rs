//! Assesses the body of one function or procedure, regardless of its declared volatility.

use serde::Deserialize;

use super::exposure::Exposure;
use crate::risk::assessment::{Assessment, Atomicity, RiskLevel};
use crate::risk::findings::Findings;
use crate::risk::operation::Operation;
use crate::risk::{builtins, rules};

#[derive(Debug, Deserialize)]
pub struct Routine {
    pub oid: u32,
    schema: String,
    pub name: String,
    /// The extension that it belongs to, if it is written in C.
    extension: Option<String>,
    language: String,
    /// Its language cannot reach outside the database.
    trusted: bool,
    volatile: bool,
    /// It is a support function of a type or an index, or implements an extension's cast.
    supports_type: bool,
    /// Its SET clauses, each as `name=value`.
    pub settings: Vec<String>,
    pub source: String,
    /// For a `BEGIN ATOMIC` or `RETURN` body, whether it does more than read. Deparsing such a body
    /// takes locks, so `source` may be empty.
    parsed_body_writes: Option<bool>,
}

impl Routine {
    pub fn assess(&self) -> Assessment {
        let mut findings = Findings::new(None);
        for (name, _) in self.settings.iter().filter_map(|setting| setting.split_once('=')) {
            rules::guarded_setting(&name.to_ascii_lowercase(), &mut findings);
        }
        let is_compiled = matches!(self.language.as_str(), "c" | "internal");
        let class = builtins::extension_object(&self.schema, &self.name)
            .or_else(|| builtins::extension_function(&self.name).filter(|_| is_compiled));
        if let Some(class) = class {
            rules::builtin(class, &self.name, Default::default(), &mut findings);
        }
        match self.language.as_str() {
            "sql" if self.parsed_body_writes.is_none() => rules::sql(&self.source, &mut findings),
            "sql" | "plpgsql" => rules::plpgsql(&self.source, &mut findings),
            "c" if class.is_none() && self.may_leave_transaction() => {
                let origin = match &self.extension {
                    Some(name) => format!("from {name}, an extension that pghold does not know"),
                    None => "from no extension".to_owned(),
                };
                let reason = format!(
                    "it is volatile C code {origin}, so it may act where no rollback reaches"
                );
                findings.unknown(Operation::FunctionCall, reason);
                findings.atomicity(Atomicity::Irreversible);
            }
            "c" | "internal" => {}
            language => {
                findings.unknown(Operation::FunctionCall, format!("pghold cannot read {language}"));
                if !self.trusted {
                    findings.atomicity(Atomicity::Irreversible);
                }
            }
        }
        findings.finish()
    }

    /// C code can start a worker or open a socket, and the read-only guard sees neither.
    fn may_leave_transaction(&self) -> bool {
        self.volatile
            && !self.supports_type
            && !self.extension.as_deref().is_some_and(builtins::is_known_extension)
    }

    /// The routine's own exposure. `body` is the result of `assess`.
    pub(super) fn exposure(&self, body: &Assessment) -> Exposure {
        let is_guarded = |setting: &String| {
            let mut findings = Findings::new(None);
            let name = setting.split('=').next().unwrap_or_default().to_ascii_lowercase();
            rules::guarded_setting(&name, &mut findings);
            findings.assessment.level >= RiskLevel::High
        };
        // A SET clause is reverted on return, so a check after the statement would miss it.
        if self.settings.iter().any(is_guarded) {
            return exposure(body) | Exposure::HAZARD;
        }
        // Only a superuser can install C code, so its declared volatility is trusted.
        let opaque =
            (self.language == "c" && self.volatile) || self.parsed_body_writes == Some(true);
        exposure(body) | Exposure { code: opaque, ..Exposure::default() }
    }
}

/// The exposure of code with this assessment, not counting the names that it mentions.
pub(super) fn exposure(code: &Assessment) -> Exposure {
    let only_reads = code.operations.iter().all(|&(operation, level)| {
        level == RiskLevel::Safe
            && matches!(
                operation,
                Operation::Select | Operation::Set | Operation::Reset | Operation::Show
            )
    });
    Exposure {
        code: !only_reads,
        hazard: code.atomicity == Atomicity::Irreversible,
        at_parse: false,
        dynamic: code.unknown_reach,
    }
}
