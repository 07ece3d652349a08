//! Formats requests and alerts for people, as spans that no service will parse as markup.
//!
//! Text from an agent, a database or an operator is made printable and goes in a `Code` or `Block`
//! span. The other spans hold only pghold's own text.

use super::http::Failure;
use super::utf16::{fit, length};
use super::workspace::WorkspaceApprovals;
use crate::risk::Effect;
use crate::store::{Approval, Status, TableImpact};
use crate::text::printable;

/// In UTF-16 units. Telegram takes 4,096, and Slack advises 4,000.
pub const CHAT_LENGTH: usize = 4000;
/// This many requests always fit in `CHAT_LENGTH`, however long their texts are.
pub const MAX_REQUESTS: usize = 10;

const NAME_LENGTH: usize = 64;
const MIN_ROOM: usize = 30;

pub enum Span {
    Plain(String),
    Bold(String),
    Link {
        text: String,
        url: String,
    },
    /// Inline code.
    Code(String),
    /// A code block.
    Block(String),
}

impl Span {
    pub fn text(&self) -> &str {
        let (Self::Plain(text)
        | Self::Bold(text)
        | Self::Link { text, .. }
        | Self::Code(text)
        | Self::Block(text)) = self;
        text
    }
}

/// How a message refers to each request's page on the dashboard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Links {
    Linked,
    /// For a service that rejects the whole message if it does not accept a link.
    AsText,
}

impl Links {
    /// The style to retry with, if any, after a message in this style has failed.
    pub fn after(self, failure: &Failure, has_links: bool) -> Option<Self> {
        (self == Self::Linked && has_links && failure.bad_request).then(|| {
            tracing::warn!("sending the message again, with dashboard_url as text");
            Self::AsText
        })
    }
}

#[derive(Default)]
pub struct Message {
    pub spans: Vec<Span>,
    /// For each request, whether all of its statement and parameters are shown.
    pub whole: Vec<bool>,
}

impl Message {
    /// Formats up to `MAX_REQUESTS` redacted requests of one agent. The longest are truncated to
    /// fit `limit`.
    pub fn requests(
        workspace: &WorkspaceApprovals,
        approvals: &[Approval],
        limit: usize,
        links: Links,
    ) -> Self {
        let texts: Vec<Texts> = approvals.iter().map(Texts::of).collect();
        let mut room = limit;
        loop {
            let mut message = Self::heading(approvals);
            for (approval, texts) in approvals.iter().zip(&texts) {
                message.request(approval, texts, workspace.link(&approval.id), links, room);
            }
            if length(&message.text()) <= limit || room < MIN_ROOM {
                return message;
            }
            room -= room.div_ceil(20);
        }
    }

    pub fn alert(agent_id: &str, text: &str) -> Self {
        let mut spans = vec![Span::Bold("pghold alert".into())];
        if !agent_id.is_empty() {
            spans.extend([Span::Plain(" about ".into()), name(agent_id, NAME_LENGTH)]);
        }
        spans.push(Span::Block(fit(&printable(text), CHAT_LENGTH / 2)));
        Self { spans, whole: Vec::new() }
    }

    /// The text, and where each span starts in it, in UTF-16 units.
    pub fn layout(&self) -> (String, Vec<usize>) {
        let (mut text, mut starts, mut after_block) = (String::new(), Vec::new(), false);
        for span in &self.spans {
            let is_block = matches!(span, Span::Block(_));
            if is_block || after_block {
                text.push('\n');
            }
            starts.push(length(&text));
            text.push_str(span.text());
            after_block = is_block;
        }
        (text, starts)
    }

    pub fn has_links(&self) -> bool {
        self.spans.iter().any(|span| matches!(span, Span::Link { .. }))
    }

    pub fn text(&self) -> String {
        self.layout().0
    }

    fn heading(approvals: &[Approval]) -> Self {
        let waiting = approvals.iter().filter(|a| a.status == Status::Pending).count();
        let title = match (waiting, approvals.len()) {
            (0, 1) => "1 request".into(),
            (0, all) => format!("{all} requests"),
            (1, _) => "1 request waits for approval".into(),
            _ => format!("{waiting} requests wait for approval"),
        };
        let mut spans = vec![Span::Bold(format!("pghold: {title}"))];
        if let Some(first) = approvals.first() {
            spans.extend([
                Span::Plain(", from ".into()),
                name(&first.request.agent_id, NAME_LENGTH),
            ]);
        }
        Self { spans, whole: Vec::new() }
    }

    fn request(
        &mut self,
        approval: &Approval,
        texts: &Texts,
        link: Option<String>,
        links: Links,
        room: usize,
    ) {
        let request = &approval.request;
        let after_block = matches!(self.spans.last(), Some(Span::Block(_)));
        self.plain(if after_block { "\n" } else { "\n\n" });
        self.spans.push(match link.clone().filter(|_| links == Links::Linked) {
            Some(url) => Span::Link { text: approval.code.clone(), url },
            None => Span::Bold(approval.code.clone()),
        });
        self.plain(format!(" · {} · ", request.risk_level));
        self.state(approval, room);
        if approval.original.is_some() {
            self.plain(" · edited by an operator");
        }
        if approval.status == Status::Pending && !request.impact.recoverable {
            self.plain(" · cannot be undone");
        }
        // When space is short, the statement matters more than the URL.
        if let Some(url) = link.filter(|url| links == Links::AsText && length(url) <= room) {
            self.plain("\n");
            self.spans.push(Span::Code(url));
        }

        let whole = length(&texts.sql) + length(&texts.parameters) <= room;
        self.whole.push(whole);
        if !whole {
            self.spans.push(Span::Bold("\nCUT SHORT: this is not the whole statement.".into()));
        }
        let for_parameters = length(&texts.parameters).min(room / 3);
        let sql = fit(&texts.sql, room - for_parameters);
        let parameters = fit(&texts.parameters, room - length(&sql));
        let details = fit(&texts.details, (room / 2).max(MIN_ROOM));
        let blocks = [sql, parameters, details].into_iter().filter(|text| !text.is_empty());
        self.spans.extend(blocks.map(Span::Block));
    }

    fn state(&mut self, approval: &Approval, room: usize) {
        let by = match (approval.status, approval.endorsements.first()) {
            (Status::Pending, None) => {
                return self.plain(format!("until {}", approval.expires_at.strftime("%R UTC")));
            }
            (Status::Pending, Some(first)) => {
                self.plain("needs a second approver; approved");
                Some(&first.name)
            }
            (status, _) => {
                self.spans.push(Span::Bold(status.name().into()));
                approval
                    .decided_by
                    .as_ref()
                    .filter(|_| matches!(status, Status::Approved | Status::Denied))
            }
        };
        if let Some(by) = by {
            self.plain(" by ");
            self.spans.push(name(by, room.min(NAME_LENGTH)));
        }
    }

    fn plain(&mut self, text: impl Into<String>) {
        self.spans.push(Span::Plain(text.into()));
    }
}

/// A request's texts, made printable. A very long one is kept only far enough to exceed any limit.
struct Texts {
    sql: String,
    parameters: String,
    /// While it is pending, what it would do; after that, the operator's note.
    details: String,
}

impl Texts {
    fn of(approval: &Approval) -> Self {
        let request = &approval.request;
        let parameters = request.parameters.iter().zip(1..).map(|(value, number)| match value {
            Some(value) => format!("${number} = '{}'", value.replace('\'', "''")),
            None => format!("${number} = NULL"),
        });
        let details = if approval.status == Status::Pending {
            let impact = &request.impact;
            let mut facts = vec![format!("Database {}", request.database)];
            facts.extend(impact.unbounded.then(|| "May change more than is listed".into()));
            facts.extend(impact.tables.iter().map(table));
            let dropped = impact.dependent_count;
            facts.extend((dropped > 0).then(|| format!("Dependent objects dropped: {dropped}")));
            lines(facts.iter().chain(&request.reasons))
        } else {
            lines(approval.note.iter().map(|note| format!("Note: {note}")))
        };
        Self {
            sql: lines(request.sql.trim_ascii().lines()),
            parameters: lines(parameters),
            details,
        }
    }
}

fn table(table: &TableImpact) -> String {
    let effect = match table.effect {
        Effect::DropColumn => "drop column".into(),
        Effect::RetypeColumn => "retype column".into(),
        effect => format!("{effect:?}").to_lowercase(),
    };
    let rows = match table.rows {
        Some(1) if table.exact => ", 1 row".into(),
        Some(rows) if table.exact => format!(", {rows} rows"),
        Some(rows) => format!(", about {rows} rows"),
        None => String::new(),
    };
    format!("{}: {effect}{rows}", table.name)
}

fn lines(lines: impl Iterator<Item = impl AsRef<str>>) -> String {
    let enough = CHAT_LENGTH + 1;
    let mut text = String::new();
    for (number, line) in lines.enumerate() {
        if number > 0 {
            text.push('\n');
        }
        text += &printable(&line.as_ref().chars().take(enough).collect::<String>());
        // No UTF-16 unit takes more than three bytes.
        if text.len() > 3 * enough {
            break;
        }
    }
    text
}

fn name(name: &str, room: usize) -> Span {
    Span::Code(fit(&printable(name), room))
}
