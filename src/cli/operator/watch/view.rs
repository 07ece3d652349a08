//! Draws the state: a status line, the queue, the detail pane and the prompt.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Cell, HighlightSpacing, Paragraph, Row, Table, TableState};

use super::state::{Mode, Pane, State};
use super::wrap::{shorten, wrap};
use crate::approval::view::ApprovalView;
use crate::cli::operator::decision::Decision;
use crate::cli::operator::output::render::{GUTTER, count, cut, fields, one_line, time_left};
use crate::cli::operator::output::request::{
    approvers, consequences, marked_summary, snapshot, statement, undo,
};
use crate::risk::RiskLevel;

const MIN_WIDTH: u16 = 32;
const MIN_HEIGHT: u16 = 10;
/// The characters of an agent's ID that a row or a prompt shows.
const AGENT_WIDTH: usize = 20;

const KEYS: &str = "j/k move  a approve  d deny  g grant  A/D all of agent  ? help  q quit";
const FEW_KEYS: &str = "a approve  d deny  ? help";
const HELP: &str = "\
j k, Down Up        next and previous request
Space b, PgDn PgUp  scroll a page
J K, Right Left     scroll a line
Home End            scroll to either end
a                   approve, after y
c                   approve this many rows, whichever they are
d                   deny, with a reason
g                   approve, and grant more
A                   approve all of this agent's
D                   deny all of this agent's
Esc                 close a prompt or message
q, Ctrl-C           quit

Only your keys move the cursor. A request that is decided elsewhere stays under it until you move on.
To edit a statement, use `pghold approve CODE --sql`.";

pub fn draw(frame: &mut Frame<'_>, state: &State) -> Pane {
    let area = frame.area();
    let width = usize::from(area.width);
    if area.width < MIN_WIDTH || area.height < MIN_HEIGHT {
        let text = format!("Too small: enlarge to {MIN_WIDTH}x{MIN_HEIGHT}, or q and use --plain.");
        frame.render_widget(Paragraph::new(styled(&text, width, Style::new())), area);
        return Pane::default();
    }
    let mut footer = footer(state, width);
    // If the footer is too tall keep its end, which has the input and the keys.
    footer.drain(..footer.len().saturating_sub(usize::from(area.height / 2)));
    let footer_height = footer.len() as u16;
    // Independent of the queue's length; otherwise each new request would shift the text being
    // read.
    let queue_height = (area.height / 4).min(12).min(area.height - footer_height - 4);
    let [top, queue, detail, bottom] = Layout::vertical([
        Constraint::Length(1),
        Constraint::Length(queue_height),
        Constraint::Fill(1),
        Constraint::Length(footer_height),
    ])
    .areas(area);
    frame.render_widget(status(state), top);
    draw_queue(frame, state, queue);
    frame.render_widget(Paragraph::new(footer), bottom);
    draw_detail(frame, state, detail)
}

fn status(state: &State) -> Line<'static> {
    let flag =
        |on: bool, text: &'static str| Span::from(if on { text } else { "" }).red().reversed();
    let (name, workspace) = (one_line(&state.me.name), one_line(&state.me.workspace));
    Line::from(vec![
        "pghold ".bold(),
        flag(state.lost.is_some(), " RECONNECTING "),
        flag(state.me.paused, " PAUSED "),
        flag(!state.may_decide(), " READ ONLY "),
        format!(" {} waiting", state.queue.pending().count()).bold(),
        format!("  {name} in {workspace}").dim(),
    ])
}

fn draw_queue(frame: &mut Frame<'_>, state: &State, area: Rect) {
    let queue = &state.queue;
    let agent = |row: &ApprovalView| cut(one_line(&row.agent_id), AGENT_WIDTH);
    let widest = |text: &dyn Fn(&ApprovalView) -> String, least: usize| {
        let widths = queue.rows().iter().map(|row| Span::raw(text(row)).width());
        widths.fold(least, usize::max) as u16
    };
    // Each with its width, and the narrowest screen that has room for it.
    let mut columns = [
        ("CODE", 6, 0),
        ("RISK", widest(&|row| row.risk_level.to_string(), 8), 0),
        ("AGENT", widest(&agent, 5), 60),
        ("UNDO", 4, 72),
        ("LEFT", 7, 48),
        ("SQL", 0, 0),
    ];
    let fits = |at: &usize| area.width >= columns[*at].2;
    let shown: Vec<usize> = (0..columns.len()).filter(fits).collect();
    // The cursor's mark, or the spacing, comes before each column.
    let sql_width = area.width.saturating_sub(shown.iter().map(|&at| 2 + columns[at].1).sum());
    let [.., (_, last_width, _)] = &mut columns;
    *last_width = sql_width;
    let rows = queue.rows().iter().enumerate().map(|(at, row)| {
        let gone = Some(at) == queue.cursor() && queue.gone().is_some();
        let left = time_left(row.expires_at).replace("in ", "");
        let cells = [
            Cell::new(one_line(&row.code)),
            Cell::new(row.risk_level.to_string()).style(risk_style(row)),
            Cell::new(agent(row)),
            Cell::new(undo(row)),
            Cell::new(if gone { "gone".into() } else { left }),
            Cell::new(shorten(marked_summary(row), sql_width.into())),
        ];
        let row = Row::new(shown.iter().map(|&at| cells[at].clone()));
        if gone { row.dim().crossed_out() } else { row }
    });
    let mut table = Table::new(rows, shown.iter().map(|&at| columns[at].1))
        .column_spacing(2)
        .highlight_symbol("> ")
        .highlight_spacing(HighlightSpacing::Always)
        .row_highlight_style(Style::new().reversed());
    if area.height > 2 {
        table = table.header(Row::new(shown.iter().map(|&at| columns[at].0)).dim());
    }
    frame.render_stateful_widget(table, area, &mut TableState::new().with_selected(queue.cursor()));
}

fn risk_style(approval: &ApprovalView) -> Style {
    if approval.risk_level == RiskLevel::High { Style::new().yellow() } else { Style::new().red() }
}

/// The pane's text, and the line after the last of any statement in it.
#[derive(Default)]
struct Detail {
    lines: Vec<Line<'static>>,
    sql_end: usize,
}

impl Detail {
    fn add(&mut self, approval: &ApprovalView, width: usize) {
        let left = time_left(approval.expires_at);
        // Not its age, which was true only when the queue was loaded.
        let snapshot = approval.snapshot_id.as_ref().map_or_else(|| snapshot(approval), one_line);
        let facts = fields([
            (
                "Agent",
                format!("{}, in {}", one_line(&approval.agent_id), one_line(&approval.database)),
            ),
            (
                "Risk",
                format!(
                    "{}: {}; expires {left}",
                    approval.risk_level,
                    one_line(&approval.operation)
                ),
            ),
            ("Undo", format!("{}; snapshot: {snapshot}", undo(approval))),
            ("Approvers", approvers(approval)),
        ]);
        for fact in facts.lines() {
            let warns = fact.starts_with("Undo") && undo(approval) != "yes";
            let style = if warns { Style::new().red().bold() } else { Style::new() };
            self.lines.extend(styled(fact, width, style));
        }
        self.lines.push(Line::default());
        self.lines.extend(styled(&statement(approval), width, Style::new().bold()));
        self.sql_end = self.lines.len();
        self.lines.push(Line::default());
        for line in consequences(approval).lines() {
            let style = match line {
                _ if line.starts_with('!') => Style::new().yellow(),
                _ if line.starts_with(GUTTER) => Style::new().dim(),
                _ => Style::new(),
            };
            self.lines.extend(styled(&format!("{line}\n"), width, style));
        }
    }
}

fn draw_detail(frame: &mut Frame<'_>, state: &State, area: Rect) -> Pane {
    let width = usize::from(area.width);
    let mut detail = Detail::default();
    let mut say = |title: &'static str, text: &str| {
        detail.lines = styled(text, width, Style::new());
        title.bold()
    };
    let title = match (state.queue.current(), state.queue.gone()) {
        _ if state.mode == Mode::Help => say(" Keys ", HELP),
        _ if !state.batch.is_empty() => {
            for approval in &state.batch {
                let [code, risk] = [one_line(&approval.code), approval.risk_level.to_string()];
                let line = format!("{code}  {risk:<15}  {}", marked_summary(approval));
                detail.lines.push(Line::styled(shorten(line, width), risk_style(approval)));
            }
            for approval in &state.batch {
                detail.lines.extend([Line::default(), one_line(&approval.code).reversed().into()]);
                detail.add(approval, width);
            }
            format!(" {} ", count(state.batch.len(), "request")).bold()
        }
        (Some(approval), gone) => {
            detail.add(approval, width);
            match gone {
                Some(gone) => format!(" {gone}; j moves on ").yellow().reversed(),
                None => Span::styled(
                    format!(" {} ", one_line(&approval.code)),
                    risk_style(approval).bold(),
                ),
            }
        }
        (None, _) if state.queue.rows().is_empty() => say("", "Nothing is waiting for a decision."),
        (None, _) => say("", "Press j to read the first request."),
    };
    let pane =
        Pane { height: usize::from(area.height.saturating_sub(2)), length: detail.lines.len() };
    let first = state.scroll.min(pane.length.saturating_sub(pane.height));
    let end = pane.length.min(first + pane.height);
    let mut block = Block::new().borders(Borders::TOP | Borders::BOTTOM).title(title);
    if first > 0 {
        block = block.title_top(Line::from(format!(" {first} above ")).right_aligned());
    }
    if end < detail.sql_end {
        let more = count(detail.sql_end - end, "line");
        block =
            block.title_bottom(format!(" MORE SQL BELOW: {more} (Space) ").red().bold().reversed());
    } else if end < pane.length {
        let more = count(pane.length - end, "line");
        block = block.title_bottom(format!(" More below: {more} (Space) ").reversed());
    }
    let lines: Vec<_> = detail.lines.drain(first..end).collect();
    frame.render_widget(Paragraph::new(lines).block(block), area);
    pane
}

fn footer(state: &State, width: usize) -> Vec<Line<'static>> {
    let mut lines = match (&state.lost, &state.message) {
        (Some(problem), None) | (_, Some(Err(problem))) => {
            styled(problem, width, Style::new().red())
        }
        (_, Some(Ok(outcome))) => styled(outcome, width, Style::new().green()),
        (None, None) => Vec::new(),
    };
    let code = state.queue.current().map(|row| one_line(&row.code)).unwrap_or_default();
    let subject = |decision: &Decision| match decision {
        Decision::Batch { agent, .. } => {
            format!(
                "{} of {}",
                count(state.batch.len(), "request"),
                cut(one_line(agent), AGENT_WIDTH)
            )
        }
        Decision::Approve { grant: Some(grant), .. } => format!("{code}, and {}", grant.covers()),
        Decision::Approve { by_count: true, .. } => {
            format!("{code} for this many rows, whichever they are")
        }
        Decision::Approve { edit: Some(_), .. } => format!("{code} as edited"),
        _ => code.clone(),
    };
    let prompt = match &state.mode {
        Mode::Browse => {
            lines.push(if width < KEYS.len() { FEW_KEYS } else { KEYS }.dim().into());
            return lines;
        }
        Mode::Help => "Esc closes the help.".into(),
        Mode::Refused(why) => format!("{why}. Press Enter."),
        Mode::Confirm(decision) => format!("Approve {}? y/n", subject(decision)),
        Mode::Reason(decision, reason) => {
            let required = if state.me.require_denial_reason { " (required)" } else { "" };
            let (subject, reason) = (subject(decision), one_line(reason));
            format!("Deny {subject}? Enter denies, Esc cancels.\nReason{required}: {reason}_")
        }
        Mode::Grant(level) => format!(
            "Approve {code}, and grant:\n\
             [s] this statement, always\n\
             [c] its connection or [m] some minutes, up to {level} [Tab]"
        ),
        Mode::Minutes(level, digits) => format!("Minutes to allow up to {level}: {digits}_"),
    };
    lines.extend(styled(&prompt, width, Style::new().cyan().bold()));
    lines
}

fn styled(text: &str, width: usize, style: Style) -> Vec<Line<'static>> {
    wrap(text, width).into_iter().map(|line| Line::styled(line, style)).collect()
}
