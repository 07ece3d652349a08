//! Reads a policy file. No key is silently ignored: each takes effect, is rejected, or adds a note
//! that says why it does nothing.

use std::path::Path;
use std::time::Duration;

use super::document::{Content, Fields, Node};
use super::names;
use super::rule::{Action, MAX_ROWS, Rule};
use super::settings::{HoldMode, Policy, TUNING_WINDOW};
use crate::text;

const BUILT_IN: [(&str, &str); 4] = [
    ("default", include_str!("../../policies/default.json")),
    ("read-only", include_str!("../../policies/read-only.json")),
    ("small-writes", include_str!("../../policies/small-writes.json")),
    ("observe", include_str!("../../policies/observe.json")),
];

/// Ten years: small enough to add to any timestamp without overflow.
const MAX_SECONDS: u64 = 3650 * 24 * 3600;

/// The text of a built-in policy. To load a file of the same name instead, prefix it with `./`.
pub fn built_in(name: &Path) -> Option<&'static str> {
    BUILT_IN.iter().find(|(known, _)| name.as_os_str() == *known).map(|&(_, text)| text)
}

impl Policy {
    /// Loads a file, or a built-in policy by its name.
    pub fn load(path: &Path) -> Result<Self, String> {
        let text = match built_in(path) {
            Some(text) => text.to_owned(),
            None => text::read_file(path).map_err(|error| match path.extension() {
                None if !path.exists() => {
                    let names = BUILT_IN.map(|(name, _)| name).join(", ");
                    format!("{error}; the built-in policies are {names}")
                }
                _ => error,
            })?,
        };
        Self::parse(&path.display().to_string(), &text)
    }

    /// `file` is for errors, and its extension tells JSON from TOML.
    pub fn parse(file: &str, text: &str) -> Result<Self, String> {
        let document = Node::parse(file, text, Content::Public)?;
        let mut fields = document.fields()?;
        let mut policy = Self::default();
        policy.read_decisions(&mut fields)?;
        policy.read_impact(&mut fields)?;
        policy.read_lifecycle(&mut fields)?;
        policy.read_approval_settings(&mut fields)?;
        policy.read_ignored(&mut fields)?;
        fields.finish()?;
        Ok(policy)
    }

    fn read_decisions(&mut self, fields: &mut Fields<'_>) -> Result<(), String> {
        for (key, place) in [
            ("observe", &mut self.observe),
            ("block_unknown_or_parse_failure", &mut self.block_unknown_or_parse_failure),
            ("require_recovery_for_critical", &mut self.require_recovery_for_critical),
            ("block_unrecoverable_operations", &mut self.block_unrecoverable_operations),
        ] {
            fields.set(key, place, Node::boolean)?;
        }
        let levels = &mut self.require_approval_for_risks;
        fields.set("require_approval_for_risks", levels, |node| node.each(names::level))?;
        fields.set("block_operations", &mut self.block_operations, |n| n.each(names::operation))?;
        fields.set("redact_fields", &mut self.redact_fields, |node| node.each(secret_field))?;
        fields.set("rules", &mut self.rules, |node| node.each(Rule::read))
    }

    fn read_impact(&mut self, fields: &mut Fields<'_>) -> Result<(), String> {
        let limits = &mut self.limits;
        fields.set("impact_analysis_enabled", &mut self.impact_analysis_enabled, Node::boolean)?;
        fields.set("unknown_impact_action", &mut self.unknown_impact_action, Action::read)?;
        fields.set("max_write_rows_without_critical", &mut limits.max_rows, |node| {
            node.integer(0, MAX_ROWS)
        })?;
        fields.set("max_write_percent_without_critical", &mut limits.max_percent, |node| {
            node.number(0, 100)
        })?;
        fields.set("impact_tolerance_percent", &mut self.impact_tolerance_percent, |node| {
            node.integer(0, 1_000_000)
        })?;
        fields.set("protected_tables", &mut limits.protected_tables, |node| {
            Ok(node.each(names::tables)?.concat())
        })?;
        fields.set("protected_columns", &mut limits.protected_columns, names::columns)
    }

    fn read_lifecycle(&mut self, fields: &mut Fields<'_>) -> Result<(), String> {
        for (key, least, place) in [
            ("dangerous_retry_window_seconds", 0, &mut self.dangerous_retry_window),
            ("quarantine_duration_seconds", 0, &mut self.quarantine_duration),
            ("approval_timeout_seconds", 1, &mut self.approval_timeout),
        ] {
            fields.set(key, place, |n| n.integer(least, MAX_SECONDS).map(Duration::from_secs))?;
        }
        for (key, least, place) in [
            ("max_blocked_attempts_per_window", 0, &mut self.max_blocked_attempts_per_window),
            ("max_pending_per_agent", 1, &mut self.max_pending_per_agent),
        ] {
            fields.set(key, place, |node| Ok(node.integer(least, u32::MAX.into())? as u32))?;
        }
        let blocks_reads = &mut self.quarantine_blocks_safe_queries;
        fields.set("quarantine_blocks_safe_queries", blocks_reads, Node::boolean)?;
        fields.set("hold_mode", &mut self.hold_mode, |node| {
            node.choice("mode", &[("error", HoldMode::Error), ("wait", HoldMode::Wait)])
        })
    }

    fn read_approval_settings(&mut self, fields: &mut Fields<'_>) -> Result<(), String> {
        fields.set("on_timeout", &mut self.allow_on_timeout, |node| {
            node.choice("action", &[("deny", false), ("allow", true)])
        })?;
        fields.set("require_denial_reason", &mut self.require_denial_reason, Node::boolean)?;
        let levels = &mut self.require_two_approvers_for_risks;
        fields.set("require_two_approvers_for_risks", levels, |node| node.each(names::level))?;
        fields.set("auto_tuning", &mut self.auto_tuning, Node::boolean)?;
        fields.set("auto_tuning_streak", &mut self.auto_tuning_streak, |node| {
            Ok(node.integer(1, TUNING_WINDOW as u64)? as usize)
        })
    }

    /// Reads the keys that are validated but have no effect, and `recovery_groups`.
    fn read_ignored(&mut self, fields: &mut Fields<'_>) -> Result<(), String> {
        let mut note = |node: &Node, text: &str| {
            self.notes.push(node.error(text));
        };
        // Always satisfied, since a snapshot is brought up to date when its statement runs.
        fields.set("max_snapshot_age_seconds", &mut (), |n| n.integer(0, MAX_SECONDS).map(drop))?;
        fields.set("recovery_groups", &mut self.recovery_groups, |node| {
            node.entries()?
                .iter()
                .map(|(_, group)| Ok(group.each(names::tables)?.concat()))
                .collect()
        })?;

        const BACKSTOP: &str = "a Backstop setting that pghold always satisfies";
        fields.set("max_sidecar_heartbeat_seconds", &mut (), |node| {
            node.integer(0, MAX_SECONDS).map(|_| note(node, BACKSTOP))
        })?;
        for key in [
            "require_sidecar_heartbeat",
            "require_object_checksum",
            "foreign_key_grouping_enabled",
            "cascade_risk_requires_group_readiness",
        ] {
            fields.set(key, &mut (), |node| node.boolean().map(|_| note(node, BACKSTOP)))?;
        }
        Ok(())
    }
}

/// Reads an entry of `redact_fields`. Other forms would match no name, or every name.
fn secret_field(node: &Node) -> Result<String, String> {
    let field = node.text()?;
    let has_letters = field.contains(char::is_alphanumeric);
    if has_letters && field.chars().all(|c| c.is_alphanumeric() || "_- ".contains(c)) {
        return Ok(field.to_owned());
    }
    Err(node.error("give a column's name or a part of one, with no table and no wildcard"))
}
