use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;
use serde_json::json;

use super::feed::{Loaded, Parser, Update};
use super::state::{Action, Pane, State};
use super::view;
use crate::api::types::admin::Whoami;
use crate::approval::view::ApprovalView;
use crate::cli::operator::decision::{Decision, Grant};
use crate::risk::RiskLevel;
use crate::store::Status;

fn id_of(code: &str) -> String {
    format!("appr_{code:0>24}")
}

/// Its agent is the first letter of its code.
fn request(code: &str) -> ApprovalView {
    let approval = json!({
        "id": id_of(code), "code": code, "agent_id": code[..1], "status": "pending",
        "workspace": "default", "database": "shop", "sql": "DELETE", "parameters": [],
        "operation": "DELETE", "risk_level": "HIGH", "tier": "", "reasons": [],
        "impact": {"tables": [], "complete": true, "dependents": [], "dependent_count": 0},
        "created_at": "2030-01-31T09:00:00Z", "expires_at": "2030-01-31T09:05:00Z",
        "snapshot_removed": false, "approvals_required": 1, "approved_by": [],
        "automatic": false, "execution": "unused",
    });
    serde_json::from_value(approval).unwrap()
}

fn loaded(pending: Vec<ApprovalView>) -> Loaded {
    Loaded { pending, me: Whoami { scopes: vec!["approval:write".into()], ..Whoami::default() } }
}

fn load(state: &mut State, ids: &[&str]) {
    state.update(Update::Loaded(loaded(ids.iter().copied().map(request).collect())));
}

fn watching(pending: Vec<ApprovalView>) -> State {
    let mut state = State::new(loaded(pending));
    draw(&mut state, 80, 24);
    state
}

fn draw(state: &mut State, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    let mut pane = Pane::default();
    terminal.draw(|frame| pane = view::draw(frame, state)).unwrap();
    state.drawn(pane);
    terminal.backend().buffer().content.iter().map(|cell| cell.symbol()).collect()
}

fn press(state: &mut State, keys: &str) -> Vec<Action> {
    let code = |c| match c {
        '\n' => KeyCode::Enter,
        '\t' => KeyCode::Tab,
        '\x1b' => KeyCode::Esc,
        c => KeyCode::Char(c),
    };
    keys.chars().filter_map(|c| state.key(code(c).into())).collect()
}

fn approves(id: &str, edit: Option<&str>, grant: Option<Grant>) -> [Action; 1] {
    let decision =
        Decision::Approve { id: id_of(id), edit: edit.map(Into::into), grant, by_count: false };
    [Action::Send(decision, String::new())]
}

#[test]
fn no_update_puts_another_request_under_a_key() {
    let mut state = watching(Vec::new());
    load(&mut state, &["a1", "a2", "a3", "a4"]);
    assert_eq!(press(&mut state, "ay\n"), []);

    press(&mut state, "jj");
    load(&mut state, &["a2", "a3", "a4", "a5"]);
    assert_eq!(press(&mut state, "ay"), approves("a2", None, None));

    // The letters of the reason would otherwise move and approve.
    press(&mut state, "d");
    let denied =
        ApprovalView { status: Status::Denied, decided_by: Some("admin".into()), ..request("a3") };
    state.update(Update::Ended(Box::new(denied)));
    load(&mut state, &["a4", "a5"]);
    assert_eq!(press(&mut state, "just say no\n"), []);
    assert_eq!(press(&mut state, "djust say no\n"), []);
    assert!(draw(&mut state, 80, 24).contains("a3 was denied by admin"));

    press(&mut state, "ja");
    let mut edited = request("a4");
    edited.modified_sql = Some("TRUNCATE".into());
    state.update(Update::Loaded(loaded(vec![edited, request("a5")])));
    assert_eq!(press(&mut state, "y"), []);
    assert_eq!(press(&mut state, "jay"), approves("a4", Some("TRUNCATE"), None));
}

#[test]
fn a_batch_or_a_grant_is_what_its_prompt_showed() {
    let mut state = watching(["a1", "b1", "a2"].map(request).into());
    press(&mut state, "A");
    load(&mut state, &["a1", "b1", "a2", "a3"]);
    assert!(draw(&mut state, 80, 24).contains("Approve 2 requests of a?"));
    let ids = Some(vec![id_of("a1"), id_of("a2")]);
    let batch = Decision::Batch { agent: "a".into(), approve: true, ids };
    assert_eq!(press(&mut state, "y"), [Action::Send(batch, String::new())]);

    assert_eq!(press(&mut state, "gsy"), approves("a1", None, Some(Grant::Always)));
    let connection = Grant::Connection(RiskLevel::High);
    assert_eq!(press(&mut state, "gcy"), approves("b1", None, Some(connection)));
    let minutes = Grant::Minutes(15, RiskLevel::ImpactCritical);
    assert_eq!(press(&mut state, "g\tm\n1x5\ny"), approves("a2", None, Some(minutes)));

    state.paste("ay");
    assert_eq!(press(&mut state, "anya\x1by"), []);
    state.me.require_denial_reason = true;
    assert_eq!(press(&mut state, "d\n"), []);
    state.paste("not\nnow");
    let denial = Action::Send(Decision::Deny { id: id_of("a3") }, "not now".into());
    assert_eq!(press(&mut state, "\n"), [denial]);
}

#[test]
fn at_any_size_all_of_the_sql_can_be_read_or_nothing_can_be_decided() {
    let mut long = request("a1");
    long.sql = format!("DELETE \u{1b}[2J\u{202e}{}\n{}§", "語".repeat(200), "x\n".repeat(30));
    for width in [0, 1, 5, 31, 32, 33, 80] {
        for height in [0, 1, 3, 9, 10, 11, 24] {
            let mut state = watching(vec![long.clone()]);
            for keys in ["?", "\x1bg", "m", "\x1bD", &"why ".repeat(99), "\x1ba"] {
                draw(&mut state, 80, 24);
                press(&mut state, keys);
                draw(&mut state, width, height);
            }
            if width < 32 || height < 10 {
                assert_eq!(press(&mut state, "y"), []);
                continue;
            }
            let mut seen = draw(&mut state, width, height);
            while !seen.contains('§') {
                let page = draw(&mut state, width, height);
                assert_eq!(page.contains("MORE SQL BELOW"), !page.contains('§'), "{page}");
                seen += &page;
                press(&mut state, " ");
            }
            assert!(seen.contains(r"\u{1b}[2J") && !seen.contains(['\u{1b}', '\u{202e}']));
        }
    }
    let wrapped = super::wrap::wrap("  | 語語語 abcdefgh", 9);
    assert_eq!(wrapped, ["  | 語語", "  | 語 ", "  | abcde", "  | fgh"]);
}

#[test]
fn events_are_read_wherever_the_stream_is_cut() {
    let stream = "event: connected\ndata: {}\n\n:\n\nevent: a.b\r\ndata: {\"note\": \"é\"}\r\n\r\n";
    for size in 1..=stream.len() {
        let mut parser = Parser::default();
        let events: Vec<_> = stream.as_bytes().chunks(size).flat_map(|b| parser.push(b)).collect();
        assert_eq!(events, [("connected".into(), json!({})), ("a.b".into(), json!({"note": "é"}))]);
    }
}
