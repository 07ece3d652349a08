//! The machine between a client and a server. A held statement never reaches the server, every
//! message is answered, and each side gets whole frames.

use std::sync::Arc;

use bytes::{Buf, BytesMut};
use jiff::Timestamp;

use crate::gate::Classified;
use crate::server::Server;
use crate::sql::{Control, Syntax};
use crate::wire::protocol::frame::{self, Violation, put};
use crate::wire::protocol::machine::{FastPathChecks, Machine, Prepared, SlowPathRequest};

const NOW: Timestamp = Timestamp::UNIX_EPOCH;

struct ByCharacter;

impl FastPathChecks for ByCharacter {
    fn classify(&mut self, text: &[u8], _: Syntax) -> Arc<Classified> {
        let control = match text {
            b"{" => Control::Begin,
            b"}" => Control::Commit { chain: false },
            _ => Control::None,
        };
        Arc::new(Classified { control, ..Classified::unread() })
    }

    fn allows(&mut self, statement: &Prepared, _: Timestamp) -> bool {
        !statement.text.contains(&b'!')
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

/// A line is a message, without its length and with spaces for zero bytes. A mutation would seldom
/// get a length right.
fn messages(lines: &[u8]) -> BytesMut {
    let mut out = BytesMut::new();
    for (&tag, body) in lines.split(|&byte| byte == b'\n').filter_map(<[u8]>::split_first) {
        let body: Vec<_> = body.iter().map(|&byte| if byte == b' ' { 0 } else { byte }).collect();
        put(&mut out, tag, &[&body]);
    }
    out
}

pub fn check_client(data: &[u8], pace: usize) {
    let script = [messages(data), messages(b"S")].concat();
    // A malformed message ends the connection, unless an error came back in time to discard it.
    if let (Ok(whole), Ok(paced)) = (play(&script, usize::MAX), play(&script, pace)) {
        assert_eq!(whole, paced);
        let (mut rest, mut last) = (&whole[..], 0);
        while let Some((tag, length)) = frame::header(rest).unwrap() {
            (rest, last) = (&rest[length..], tag);
        }
        assert!(rest.is_empty() && last == b'Z');
    }
}

/// Refuses every slow path request. Returns all that the client received.
fn play(mut unsent: &[u8], pace: usize) -> Result<BytesMut, Violation> {
    let (mut machine, mut server) = (Machine::new(), Server::default());
    let (mut input, mut replies) = (BytesMut::new(), BytesMut::new());
    loop {
        input.extend_from_slice(unsent.split_off(..pace.min(unsent.len())).unwrap());
        while let Some(request) = machine.client_input(&mut input, &mut ByCharacter, NOW)? {
            assert!(machine.is_caught_up() && machine.is_between_frames());
            if let SlowPathRequest::ProbeSyntax = *request {
                machine.settings.probe(Syntax::default());
                continue;
            }
            put(&mut machine.to_client, b'E', &[b"refused"]);
            match *request {
                SlowPathRequest::Query { .. } | SlowPathRequest::FunctionCall { .. } => {
                    machine.sync()
                }
                _ => machine.discard_until_sync(),
            }
        }
        let idle = machine.to_server.is_empty() && server.out.is_empty();
        while let Some(frame) =
            frame::from_client(&machine.to_server, &frame::Sizes::LARGEST).unwrap()
        {
            server.take(frame);
            machine.to_server.advance(frame.bytes.len());
        }
        assert!(machine.to_server.is_empty(), "a part of a frame was forwarded");
        replies.extend_from_slice(&server.out.split_to(pace.min(server.out.len())));
        feed(&mut machine, &mut replies).unwrap();
        if idle && unsent.is_empty() {
            assert!(input.is_empty() && machine.is_caught_up(), "the connection hangs");
            return Ok(machine.to_client);
        }
    }
}

fn feed(machine: &mut Machine, replies: &mut BytesMut) -> Result<(), Violation> {
    let mut rest = &replies[..];
    machine.server_input(&mut rest, &ByCharacter, NOW)?;
    replies.advance(replies.len() - rest.len());
    Ok(())
}

/// Whatever a server sends in reply to a pipeline, the client gets it unchanged or the connection
/// ends.
pub fn check_server(data: &[u8], pace: usize) {
    let relay = |replies: &[u8], pace| {
        let (mut machine, mut buffer) = (Machine::new(), BytesMut::new());
        let mut pipeline = messages(b"Qa \nP a \nB  \nDP \nE \nCS \nS");
        assert!(matches!(machine.client_input(&mut pipeline, &mut ByCharacter, NOW), Ok(None)));
        let outcome = replies.chunks(pace).try_for_each(|chunk| {
            buffer.extend_from_slice(chunk);
            feed(&mut machine, &mut buffer)
        });
        assert!(replies.starts_with(&machine.to_client));
        outcome.map(|()| machine.to_client)
    };
    for replies in [data, &messages(data)] {
        assert_eq!(relay(replies, usize::MAX), relay(replies, pace));
    }
}
