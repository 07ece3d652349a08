//! The machine against a model of the server, under arbitrary messages and timing.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::BytesMut;
use jiff::Timestamp;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::fast_path::FastPathChecks;
use super::names;
use super::prepared::Prepared;
use super::request::SlowPathRequest;
use super::state::Machine;
use crate::gate::Classified;
use crate::risk::RiskLevel;
use crate::sql::{Script, Syntax};
use crate::wire::protocol::frame::{self, Frame, put};

const HELD: &str = "DELETE FROM t";
const FAILS: &str = "SELECT 1/0";
const BAD_SYNTAX: &str = "SELECT bad";
const NOW: Timestamp = Timestamp::UNIX_EPOCH;

struct ByLevel;

impl FastPathChecks for ByLevel {
    fn classify(&mut self, text: &[u8], syntax: Syntax) -> Arc<Classified> {
        Arc::new(
            Script::parse(text, syntax)
                .map_or_else(|_| Classified::unread(), |script| Classified::of(&script).0),
        )
    }

    fn allows(&mut self, statement: &Prepared, _: Timestamp) -> bool {
        statement.classified.level == RiskLevel::Safe
    }

    fn allows_parse(&mut self, _: &Classified, _: Timestamp) -> bool {
        true
    }

    fn cursors_run_code(&self) -> bool {
        false
    }

    fn gateway_began(&self) -> bool {
        false
    }

    fn may_run_now(&self, _: &Classified, _: Timestamp) -> bool {
        true
    }

    fn statement_ended(&self, _: &Prepared, _: Timestamp, _: Timestamp, _: Option<&str>) {}
}

/// Postgres's rules for names, errors and Sync, outside any transaction block.
#[derive(Default)]
struct Server {
    statements: HashMap<Vec<u8>, Vec<u8>>,
    portals: HashMap<Vec<u8>, Vec<u8>>,
    skipping: bool,
    /// Every text that was bound or run.
    touched: Vec<Vec<u8>>,
    out: BytesMut,
}

impl Server {
    fn take(&mut self, frame: Frame<'_>) {
        if self.skipping && frame.tag() != b'S' {
            return;
        }
        let failed = self.answer(frame).is_none();
        if failed {
            put(&mut self.out, b'E', &[b"VERROR\0C42000\0Mno\0\0"]);
        }
        self.skipping = failed;
        if matches!(frame.tag(), b'S' | b'Q') {
            self.skipping = false;
            self.portals.clear();
            put(&mut self.out, b'Z', &[b"I"]);
        }
    }

    fn answer(&mut self, frame: Frame<'_>) -> Option<()> {
        let mut body = frame.body();
        let kind = if matches!(frame.tag(), b'C' | b'D') { body.u8().unwrap() } else { 0 };
        let mut word = || body.cstr().unwrap().to_vec();
        let key = |name: Vec<u8>| names::significant(&name).to_vec();
        let define = |names: &mut HashMap<_, _>, name: Vec<u8>, text| {
            (name.is_empty() || !names.contains_key(&name)).then(|| drop(names.insert(name, text)))
        };
        let reply = match frame.tag() {
            b'P' => {
                let (name, text) = (key(word()), word());
                if name.is_empty() {
                    self.statements.remove(&name);
                }
                (text != BAD_SYNTAX.as_bytes()).then_some(())?;
                define(&mut self.statements, name, text)?;
                b'1'
            }
            b'B' => {
                let (portal, text) = (key(word()), self.statements.get(&key(word()))?.clone());
                self.touched.push(text.clone());
                define(&mut self.portals, portal, text)?;
                b'2'
            }
            b'C' | b'D' => {
                let names = if kind == b'S' { &mut self.statements } else { &mut self.portals };
                if frame.tag() == b'C' {
                    names.remove(&key(word()));
                    b'3'
                } else {
                    names.get(&key(word())).map(|_| b'n')?
                }
            }
            tag @ (b'E' | b'Q') => {
                let text =
                    if tag == b'Q' { word() } else { self.portals.get(&key(word()))?.clone() };
                self.touched.push(text.clone());
                (text != FAILS.as_bytes()).then_some(())?;
                put(&mut self.out, b'D', &[&[0, 1, 0, 0, 0, 3], b"row"]);
                b'C'
            }
            _ => return Some(()),
        };
        put(&mut self.out, reply, &[]);
        Some(())
    }
}

/// Sends `script` through the machine, refusing every slow path request. `pace` gives the number of
/// bytes moved at each step. Returns all that the client received.
fn play(script: &[u8], pace: &[usize]) -> (Vec<u8>, Server) {
    let (mut machine, mut server) = (Machine::new(), Server::default());
    let (mut unsent, mut input, mut replies) = (script, BytesMut::new(), Vec::new());
    let mut pace = pace.iter().copied().cycle();
    loop {
        let (sent, rest) = unsent.split_at(pace.next().unwrap().min(unsent.len()));
        unsent = rest;
        input.extend_from_slice(sent);
        while let Some(request) = machine.client_input(&mut input, &mut ByLevel, NOW).unwrap() {
            assert!(machine.is_caught_up());
            put(&mut machine.to_client, b'E', &[b"refused"]);
            if matches!(*request, SlowPathRequest::Query { .. }) {
                machine.sync()
            } else {
                machine.discard_until_sync()
            }
        }
        let idle = machine.to_server.is_empty() && server.out.is_empty();
        while let Some(frame) =
            frame::from_client(&machine.to_server, &frame::Sizes::LARGEST).unwrap()
        {
            let length = frame.bytes.len();
            server.take(frame);
            drop(machine.to_server.split_to(length));
        }
        replies.extend(server.out.split_to(pace.next().unwrap().min(server.out.len())));
        let mut rest = replies.as_slice();
        machine.server_input(&mut rest, &ByLevel, NOW).unwrap();
        replies = rest.to_vec();
        if idle && unsent.is_empty() {
            assert!(input.is_empty() && machine.is_caught_up(), "the connection hangs");
            return (machine.to_client.to_vec(), server);
        }
    }
}

fn message(texts: &'static [&'static str]) -> impl Strategy<Value = BytesMut> {
    // The last two are one name to the server.
    let name = || {
        prop::sample::select(vec![
            String::new(),
            "a".into(),
            "x".repeat(63) + "1",
            "x".repeat(63) + "2",
        ])
    };
    let tags = prop::sample::select(&b"PPPBBBEEEDCQSSH"[..]);
    (tags, name(), name(), prop::sample::select(texts), prop::sample::select(&b"SP"[..])).prop_map(
        |(tag, first, second, text, kind)| {
            let (first, second, text) = (first.as_bytes(), second.as_bytes(), text.as_bytes());
            let mut out = BytesMut::new();
            match tag {
                b'P' => put(&mut out, tag, &[first, &[0], text, &[0; 3]]),
                b'B' => put(&mut out, tag, &[first, &[0], second, &[0; 7]]),
                b'E' => put(&mut out, tag, &[first, &[0; 5]]),
                b'D' | b'C' => put(&mut out, tag, &[&[kind], first, &[0]]),
                b'Q' => put(&mut out, tag, &[text, &[0]]),
                _ => put(&mut out, tag, &[]),
            }
            out
        },
    )
}

fn script(texts: &'static [&'static str]) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(message(texts), 0..60)
        .prop_map(|messages| [&messages.concat(), &b"S\0\0\0\x04"[..]].concat())
}

fn pace() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(prop_oneof![1..8usize, 1..400usize], 1..8)
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_held_statement_is_never_bound_or_run(script in script(&[HELD, HELD, "SELECT 1", FAILS, BAD_SYNTAX]), pace in pace()) {
        let (_, server) = play(&script, &pace);
        prop_assert!(!server.touched.contains(&HELD.into()));
    }

    #[test]
    fn replies_are_the_same_wherever_the_frames_are_split(script in script(&[HELD, "SELECT 1", FAILS, BAD_SYNTAX]), pace in pace()) {
        let (whole, _) = play(&script, &[usize::MAX]);
        prop_assert_eq!(&play(&script, &[1]).0, &whole);
        prop_assert_eq!(&play(&script, &pace).0, &whole);
    }

    #[test]
    fn arbitrary_bytes_give_a_violation_and_never_a_panic(tag in prop::sample::select(&b"PBEDCFdcf?"[..]), body in prop::collection::vec(prop_oneof![Just(0u8), Just(b'P'), 250u8..], 0..12)) {
        let (mut input, mut machine) = (BytesMut::new(), Machine::new());
        put(&mut input, tag, &[&body]);
        let outcome = machine.client_input(&mut input, &mut ByLevel, NOW);
        prop_assert!(!matches!(outcome, Ok(None)) || input.is_empty(), "a whole frame was left unread");
    }
}

#[test]
fn a_failed_parse_does_not_replace_the_statement_of_that_name() {
    let mut script = BytesMut::new();
    for text in [HELD, "SELECT 1"] {
        put(&mut script, b'P', &[b"s\0", text.as_bytes(), &[0; 3]]);
        put(&mut script, b'S', &[]);
    }
    put(&mut script, b'B', &[b"\0s", &[0; 7]]);
    put(&mut script, b'E', &[&[0; 5]]);
    put(&mut script, b'S', &[]);
    let (received, server) = play(&script, &[usize::MAX]);
    assert!(server.touched.is_empty());
    assert!(received.ends_with(b"refusedZ\0\0\0\x05I"));
}

#[test]
fn a_declared_length_over_the_limit_is_refused_before_its_body_comes() {
    let mut input = BytesMut::from(&b"Q\x7f\xff\xff\xff"[..]);
    let violation = Machine::new().client_input(&mut input, &mut ByLevel, NOW).err().unwrap();
    assert_eq!(violation.code, "54000");
}
