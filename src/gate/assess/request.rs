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
    /// An approval or a denial holds for every message with this digest: the
    /// same SQL tokens and values, naming the same tables at the same address.
    pub fn fingerprint(&self, caller: &Caller) -> String {
        self.digest(caller, &self.script.canonical(), &self.parameters)
    }

    /// An `always` grant holds for every message with this digest. It leaves out
    /// the values of an INSERT, UPDATE, DELETE or MERGE. Elsewhere, as in a DO block or
    /// the argument of `setval`, a value says what happens, and so it is included.
    fn shape(&self, caller: &Caller) -> String {
        let only_data = |statement: &AssessedStatement<'_>| {
            let Assessment { operation, level, operations, .. } = &statement.assessment;
            let mut all = operations.iter().copied().chain([(*operation, *level)]);
            !statement.is_unbounded()
                && all.all(|(name, level)| level < RiskLevel::High || name.is_dml())
                && !matches!(statement.from_text.operation, Operation::Do | Operation::Call)
        };
        let digest = match self.statements.iter().all(only_data) {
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
        for statement in &self.statements {
            statement.source.iter().for_each(|text| add(b'p', text.as_bytes()));
            for table in statement.own_tables() {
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
        let facts =
            self.statements.iter().filter_map(|statement| statement.assessment.facts.as_ref());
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
        let texts = self
            .statements
            .iter()
            .flat_map(|statement| statement.source.iter().chain([&statement.parsed.text]));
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
