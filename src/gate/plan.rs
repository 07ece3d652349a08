//! A message with its assessments and decisions: all that is known before it runs.

use ring::digest;

use super::Caller;
use super::impact::impact;
use crate::policy::{Decision, Policy};
use crate::risk::{self, Assessment, Atomicity, Effect, Reached, RiskLevel, Via};
use crate::sql::{Control, Script, Statement};
use crate::store::Request;

/// Characters of one bound value that an operator is shown.
const SHOWN_VALUE: usize = 10_000;
/// Objects that a summary names.
const NAMED_OBJECTS: usize = 3;

pub struct Plan<'a> {
    pub script: &'a Script,
    /// The statements still to run.
    pub steps: Vec<Step<'a>>,
    /// The bound values, by type, as text.
    pub parameters: Vec<(u32, Option<Vec<u8>>)>,
}

pub struct Step<'a> {
    pub statement: &'a Statement,
    pub assessment: Assessment,
    /// The text of the prepared statement that it runs.
    pub prepared: Option<String>,
    /// Whether its effect depends on what its names mean.
    pub writes: bool,
    pub decision: Decision,
}

impl<'a> Plan<'a> {
    /// From the text alone.
    pub fn new(
        script: &'a Script,
        statements: &'a [Statement],
        caller: &Caller,
        policy: &Policy,
    ) -> Self {
        let step = |statement| {
            let assessment = risk::assess(statement);
            let decision = policy.decide(&caller.agent.id, &caller.database, &assessment);
            Step {
                statement,
                writes: assessment.level >= RiskLevel::High,
                assessment,
                prepared: None,
                decision,
            }
        };
        Self { script, steps: statements.iter().map(step).collect(), parameters: Vec::new() }
    }

    /// The first of the steps at the highest level.
    pub fn top(&self) -> Option<&Step<'a>> {
        self.steps.iter().rev().max_by_key(|step| step.assessment.level)
    }

    pub fn level(&self) -> RiskLevel {
        self.top().map_or(RiskLevel::Safe, |step| step.assessment.level)
    }

    pub fn operation(&self) -> risk::Operation {
        self.top().map_or("EMPTY", |step| step.assessment.operation)
    }

    pub fn block_reason(&self) -> Option<&str> {
        self.steps.iter().find_map(|step| match &step.decision {
            Decision::Block { reason } => Some(reason.as_str()),
            _ => None,
        })
    }

    pub fn needs_approval(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.decision, Decision::Approve { .. }))
    }

    pub fn needs_snapshot(&self) -> bool {
        self.steps.iter().any(Step::needs_snapshot)
    }

    pub fn is_unbounded(&self) -> bool {
        self.steps.iter().any(Step::is_unbounded)
    }

    pub fn is_covered_by_snapshot(&self) -> bool {
        self.steps.iter().all(|step| step.needs_snapshot() || !step.destroys())
    }

    /// The lasting relations that the message changes.
    pub fn tables(&self) -> impl Iterator<Item = &Reached> {
        self.steps.iter().flat_map(|step| lasting(&step.assessment))
    }

    /// The value that the message itself gives to a setting.
    pub fn setting(&self, wanted: &str) -> Option<&'a str> {
        self.script.statements.iter().rev().find_map(|statement| match &statement.control {
            Control::Set { name, value } if name == wanted => Some(value.as_deref().unwrap_or("")),
            _ => None,
        })
    }

    /// `DROP TABLE public.users`
    pub fn summary(&self) -> String {
        let Some(top) = self.top() else { return "the statement".into() };
        let mut names: Vec<String> = named(&top.assessment).collect();
        names.dedup();
        let more = names.len().saturating_sub(NAMED_OBJECTS);
        names.truncate(NAMED_OBJECTS);
        let mut summary =
            format!("{} {}", top.assessment.operation, names.join(", ")).trim_end().to_owned();
        if more > 0 {
            summary += &format!(" and {more} more");
        }
        if self.steps.len() > 1 {
            summary += &format!(" (one of {} statements)", self.steps.len());
        }
        summary
    }

    /// Equal for two messages that an approval or a denial covers alike: the
    /// same tokens and values, naming the same tables on the same server.
    pub fn fingerprint(&self, caller: &Caller) -> String {
        let mut digest = digest::Context::new(&digest::SHA256);
        let mut add = |kind: u8, bytes: &[u8]| {
            digest.update(&[kind]);
            digest.update(&(bytes.len() as u64).to_be_bytes());
            digest.update(bytes);
        };
        add(b'h', caller.server.as_bytes());
        add(b's', &self.script.canonical());
        for step in &self.steps {
            step.prepared.iter().for_each(|text| add(b'p', text.as_bytes()));
            for table in lasting(&step.assessment).filter(|table| table.via == Via::Named) {
                add(b'n', table.schema.as_bytes());
            }
        }
        for (type_oid, value) in &self.parameters {
            add(b't', &type_oid.to_be_bytes());
            value.iter().for_each(|value| add(b'v', value));
        }
        hex::encode(digest.finish())
    }

    pub fn code_digest(&self) -> String {
        let facts = self.steps.iter().filter_map(|step| step.assessment.facts.as_ref());
        let routines: Vec<String> = facts
            .flat_map(|facts| &facts.routines)
            .map(|(name, body)| format!("{name}\0{body}\0"))
            .collect();
        if routines.is_empty() {
            return String::new();
        }
        hex::encode(digest::digest(&digest::SHA256, routines.concat().as_bytes()))
    }

    /// The request, as yet without a snapshot.
    pub fn request(&self, caller: &Caller) -> Request {
        let mut reasons: Vec<String> = Vec::new();
        let mut by_level: Vec<&Step> = self.steps.iter().filter(|step| !step.is_plain()).collect();
        by_level.sort_by_key(|step| std::cmp::Reverse(step.assessment.level));
        let mut seen = std::collections::HashSet::new();
        for reason in by_level.iter().flat_map(|step| &step.assessment.reasons) {
            if seen.insert(reason) {
                reasons.push(reason.clone());
            }
        }
        Request {
            workspace: caller.agent.workspace.clone(),
            agent_id: caller.agent.id.clone(),
            server: caller.server.clone(),
            database: caller.database.clone(),
            sql: self.sql(),
            parameters: self
                .parameters
                .iter()
                .map(|(_, value)| value.as_deref().map(shown))
                .collect(),
            fingerprint: self.fingerprint(caller),
            operation: self.operation().to_owned(),
            risk_level: self.level(),
            reasons,
            impact: impact(self),
            snapshot_id: None,
        }
    }

    /// What the operator reads: every statement, after whatever it runs by name.
    fn sql(&self) -> String {
        let texts =
            self.steps.iter().flat_map(|step| step.prepared.iter().chain([&step.statement.text]));
        texts.map(String::as_str).collect::<Vec<_>>().join(";\n")
    }
}

impl Step<'_> {
    /// Allowed with no strings attached.
    pub fn is_plain(&self) -> bool {
        self.decision == Decision::Allow { max_rows: None, snapshot: false }
    }

    /// Whether it may change more than pghold can list.
    pub fn is_unbounded(&self) -> bool {
        let Assessment { unknown_reach, facts, .. } = &self.assessment;
        *unknown_reach || facts.as_ref().is_some_and(|facts| !facts.unknown.is_empty())
    }

    /// Lets it run as it is, unchecked.
    pub fn allow(&mut self) {
        (self.decision, self.writes) = (Decision::Allow { max_rows: None, snapshot: false }, false);
    }

    pub fn needs_snapshot(&self) -> bool {
        let wanted = matches!(
            self.decision,
            Decision::Allow { snapshot: true, .. } | Decision::Approve { snapshot: true }
        );
        wanted && (self.assessment.atomicity != Atomicity::OutsideTransaction || self.destroys())
    }

    /// Whether it changes or removes something that is there now.
    pub fn destroys(&self) -> bool {
        let keeps = |effect| matches!(effect, Effect::Create | Effect::Alter | Effect::Insert);
        self.assessment.level == RiskLevel::Critical
            || self.assessment.unknown_reach
            || lasting(&self.assessment).any(|table| !keeps(table.effect))
    }
}

pub fn lasting(assessment: &Assessment) -> impl Iterator<Item = &Reached> {
    assessment.facts.iter().flat_map(|facts| &facts.tables).filter(|table| !table.temporary)
}

/// The targets, qualified where the catalog knows them.
fn named(assessment: &Assessment) -> impl Iterator<Item = String> {
    assessment.targets.iter().map(move |target| {
        let name = &target.name;
        let resolved = lasting(assessment).find(|table| {
            table.via == Via::Named
                && table.name == name.name
                && name.schema.as_ref().is_none_or(|s| *s == table.schema)
        });
        match resolved.map(|table| &table.schema).or(name.schema.as_ref()) {
            Some(schema) => format!("{schema}.{}", name.name),
            None => name.name.clone(),
        }
    })
}

fn shown(value: &[u8]) -> String {
    let text = String::from_utf8_lossy(value);
    match text.char_indices().nth(SHOWN_VALUE) {
        Some((end, _)) => format!("{}... ({} bytes in all)", &text[..end], value.len()),
        None => text.into_owned(),
    }
}
