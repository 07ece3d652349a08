//! `pghold watch`: in a pipe, on a dumb terminal, and on a full screen.

use serde_json::json;

use crate::api::{hold, shop};
use crate::harness::{AGENT, Gateway, OTHER_AGENT, Output, eventually, token};
use crate::operator::{mentions, shown};
use crate::terminal::Terminal;

const LEAVE_SCREEN: &str = "\x1b[?1049l\x1b[?25h";

/// Holds a request, and returns its code.
fn delete(gateway: &Gateway, agent: &str, rest: &str) -> String {
    let id = hold(gateway, agent, &format!("DELETE FROM users WHERE id = {rest}"));
    shown(gateway, &id)["code"].as_str().unwrap().to_owned()
}

fn status(gateway: &Gateway, code: &str) -> String {
    shown(gateway, code)["status"].as_str().unwrap().to_owned()
}

#[test]
fn a_pipe_answers_each_request_in_turn_and_its_end_decides_nothing() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let watch =
        |input: &str| Output::with_input(&mut gateway.command(&["watch"]), input.as_bytes());
    mentions(watch("a\n").ok(), &["Waiting for requests"]);
    let codes = ["/* \x1b[2J\u{202e} */ 1", "2", "3", "4"].map(|id| delete(&gateway, AGENT, id));
    for unfinished in ["", "a", "\n\n", "d\n", "d\nhalf a reas", "q\na\n"] {
        watch(unfinished).ok();
    }
    assert_eq!(gateway.pending().len(), 4);

    let output = watch("what\na\r\nd\nnot today\ns\n");
    mentions(output.ok(), &[r"/* \u{1b}[2J\u{202e} */ 1", "public.users delete 1", "Denied"]);
    assert!(output.stdout.is_ascii() && !output.stdout.contains('\x1b'));
    assert_eq!(shown(&gateway, &codes[1])["note"], "not today");
    let statuses = codes.map(|code| status(&gateway, &code));
    assert_eq!(statuses, ["approved", "denied", "pending", "pending"]);

    let refused = gateway.run(&["watch", "--token", &token(AGENT)]);
    assert!(refused.code == Some(1) && refused.stderr.contains("approval:read"), "{refused:?}");
}

#[test]
fn at_a_plain_prompt_only_what_is_typed_after_a_request_decides_it() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let mut terminal = Terminal::start(&gateway.command(&["watch"]), "dumb");
    terminal.prints("Waiting for requests");
    terminal.press("a\napprove");
    terminal.prints("decides nothing");
    let first = delete(&gateway, AGENT, "1");
    terminal.prints(&format!("{first}: [a]pprove"));
    terminal.press("\n");
    terminal.prints(&format!("? \r\n{first}: [a]pprove"));

    let second = delete(&gateway, AGENT, "2");
    gateway.deny(&first, "elsewhere");
    terminal.prints(&format!("{first} was denied by admin"));
    terminal.press("a\na\n");
    terminal.prints(&format!("{second}: [a]pprove"));
    terminal.press("s\n");
    terminal.prints("? s\r\nWaiting for requests");
    assert_eq!(status(&gateway, &second), "pending");

    terminal.press("\n");
    terminal.prints("quits.\r\n\r\n\r\nRequest");
    eventually("the prompt", || terminal.output().ends_with("uit? ").then_some(()));
    terminal.press("a\n");
    terminal.prints(&format!("Approved {second}"));
    terminal.press("\x04");
    terminal.prints("exit 0, restored");
    assert!(!terminal.output().contains('\x1b'));
}

#[test]
fn the_full_screen_follows_the_queue_through_a_restart_and_gives_the_terminal_back() {
    let database = shop();
    let mut gateway = Gateway::with_policy(&database, json!({"require_denial_reason": true}));
    let first = delete(&gateway, AGENT, &format!("/* \x1b[2J{}the end */ 1", "\n".repeat(30)));
    let mut terminal = Terminal::start(&gateway.command(&["watch"]), "xterm");
    terminal.shows("MORE SQL BELOW");
    terminal.shows(r"| DELETE FROM users WHERE id = /* \u{1b}[2J");
    terminal.press("\x1b[F");
    terminal.shows("| the end */");
    terminal.shows("public.users");

    let second = delete(&gateway, AGENT, "2");
    terminal.shows("2 waiting");
    gateway.deny(&first, "elsewhere");
    terminal.shows(&format!("{first} was denied by admin"));
    terminal.press("ay");
    terminal.shows("Press Enter");
    assert_eq!(status(&gateway, &second), "pending");

    gateway.kill9();
    terminal.shows("RECONNECTING");
    gateway.restart();
    let others = ["3", "4"].map(|id| delete(&gateway, OTHER_AGENT, id));
    terminal.shows("3 waiting");
    terminal.press("\r\x1b[Bgm5\ry");
    terminal.shows("no further approval: anything up to HIGH for 5 minutes");
    assert!(shown(&gateway, &second)["grant_id"].is_string());
    terminal.press("D\rnot today\r");
    terminal.shows("Denied 2 requests of other-agent");
    assert_eq!(others.map(|code| shown(&gateway, &code)["note"].clone()), ["not today"; 2]);
    terminal.press("q");
    terminal.prints(&format!("{LEAVE_SCREEN}exit 0, restored"));

    let terminal = Terminal::start(&gateway.command(&["watch"]), "xterm");
    terminal.shows("Nothing is waiting");
    terminal.signal("TERM");
    terminal.prints(&format!("{LEAVE_SCREEN}exit 143, restored"));
}
