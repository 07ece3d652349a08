//! Turns an assessed message into a request, with the digests that match it to an approval or a grant.

use ring::digest;

use super::impact::impact;
use super::message::AssessedMessage;
use super::statement::AssessedStatement;
use crate::gate::caller::Caller;
use crate::risk::{Assessment, Operation, RiskLevel};
use crate::store::Request;

/// Characters of one bound value that an operator is shown.
const SHOWN_VALUE: usize = 10_000;

impl AssessedMessage<'_> {
    /// Equal for two messages that an approval or a denial covers alike: the
    /// same tokens and values, naming the same tables at the same address.
    pub fn fingerprint(&self, caller: &Caller) -> String {
        self.digest(caller, &self.script.canonical(), &self.parameters)
    }

    /// Equal for two messages that a grant for a statement covers alike. Values
    /// are free where they can only be data. In a DO block, a function's body or
    /// the argument of `setval` they say what happens, and so they count.
    fn shape(&self, caller: &Caller) -> String {
        let only_data = |step: &AssessedStatement<'_>| {
            let Assessment { operation, level, operations, .. } = &step.assessment;
            let mut all = operations.iter().copied().chain([(*operation, *level)]);
            !step.is_unbounded()
                && all.all(|(name, level)| level < RiskLevel::High || name.is_dml())
                && !matches!(step.written.operation, Operation::Do | Operation::Call)
        };
        let digest = match self.steps.iter().all(only_data) {
            true => self.digest(caller, &self.script.shape(), &[]),
            false => self.fingerprint(caller),
        };
        digest + &self.code_digest()
    }

    fn digest(&self, caller: &Caller, tokens: &[u8], values: &[(u32, Option<Vec<u8>>)]) -> String {
        let mut digest = digest::Context::new(&digest::SHA256);
        let mut add = |kind: u8, bytes: &[u8]| {
            digest.update(&[kind]);
            digest.update(&(bytes.len() as u64).to_be_bytes());
            digest.update(bytes);
        };
        add(b'h', caller.server.as_bytes());
        add(b's', tokens);
        for step in &self.steps {
            step.source.iter().for_each(|text| add(b'p', text.as_bytes()));
            for table in step.own_tables() {
                add(b'n', table.schema.as_bytes());
            }
        }
        for (type_oid, value) in values {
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
        Request {
            workspace: caller.agent.workspace.clone(),
            agent_id: caller.agent.id.clone(),
            server: caller.server.clone(),
            identity: caller.identity().cloned(),
            database: caller.database.clone(),
            sql: self.sql(),
            parameters: self
                .parameters
                .iter()
                .map(|(_, value)| value.as_deref().map(shown))
                .collect(),
            fingerprint: self.fingerprint(caller),
            operation: self.operation().to_string(),
            risk_level: self.level(),
            reasons: self.reasons(),
            impact: impact(self),
            snapshot_id: None,
            snapshot_later: false,
            shape: self.shape(caller),
            context: self.context.clone(),
        }
    }

    /// What the operator reads: every statement, after whatever it runs by name.
    fn sql(&self) -> String {
        let texts =
            self.steps.iter().flat_map(|step| step.source.iter().chain([&step.statement.text]));
        texts.map(String::as_str).collect::<Vec<_>>().join(";\n")
    }
}

fn shown(value: &[u8]) -> String {
    let text = String::from_utf8_lossy(value);
    match text.char_indices().nth(SHOWN_VALUE) {
        Some((end, _)) => format!("{}... ({} bytes in all)", &text[..end], value.len()),
        None => text.into_owned(),
    }
}
