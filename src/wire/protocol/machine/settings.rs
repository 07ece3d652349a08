//! Tracks the settings that the server reports: those that affect how it parses SQL, and the values
//! that the client has been sent.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::BytesMut;

use crate::sql::{Encoding, Syntax};
use crate::wire::protocol::frame;

#[derive(Default)]
pub struct ServerSettings {
    reported: Syntax,
    /// The result of a SHOW since the last report. Postgres sends ParameterStatus only before a
    /// ReadyForQuery, so it does not report a SET within a pipeline.
    probed: Option<Syntax>,
    /// A message has been sent that could have changed `reported`.
    maybe_stale: bool,
    server_version: u32,
    values: BTreeMap<Box<[u8]>, Value>,
    has_unsent: bool,
    /// The last value shown for `client_connection_check_interval`, or `None` if it was off.
    pub check_interval: Option<Duration>,
    /// No client statement has run since `check_interval` was read.
    pub check_interval_is_current: bool,
}

#[derive(Default)]
struct Value {
    /// The value that the client was last sent.
    sent: Box<[u8]>,
    newer: Option<Box<[u8]>>,
}

impl ServerSettings {
    pub fn syntax(&self) -> Syntax {
        self.probed.unwrap_or(self.reported)
    }

    pub fn server_version(&self) -> u32 {
        self.server_version
    }

    /// Whether lexing this text under `syntax` is certain to match the server.
    pub fn can_read(&self, text: &[u8]) -> bool {
        !self.maybe_stale || is_syntax_independent(text)
    }

    pub fn mark_stale(&mut self) {
        self.maybe_stale = true;
    }

    pub fn probe(&mut self, syntax: Syntax) {
        (self.probed, self.maybe_stale) = (Some(syntax), false);
    }

    /// Call at a ReadyForQuery. `last` means that no other message awaits a reply.
    pub fn ready(&mut self, last: bool) {
        (self.probed, self.maybe_stale) = (None, !last);
    }

    /// Records a ParameterStatus. `sent` says whether the client received it too.
    pub fn report(&mut self, name: &[u8], value: &[u8], sent: bool) {
        let text = String::from_utf8_lossy(value);
        match name {
            b"client_encoding" => self.reported.encoding = Encoding::from_name(&text),
            b"standard_conforming_strings" => {
                self.reported.standard_conforming_strings = value == b"on"
            }
            b"server_version" => {
                let mut numbers = text
                    .split(|c: char| !c.is_ascii_digit())
                    .map(|n| n.parse::<u16>().map_or(0, u32::from));
                self.server_version =
                    numbers.next().unwrap_or(0) * 10_000 + numbers.next().unwrap_or(0);
            }
            _ => {}
        }
        let entry = self.values.entry(name.into()).or_default();
        if sent {
            *entry = Value { sent: value.into(), newer: None };
        } else {
            entry.newer = Some(value.into());
            self.has_unsent = true;
        }
    }

    /// Sends the client a ParameterStatus for each setting that changed during the slow path and
    /// has not changed back.
    pub fn send_changes(&mut self, to_client: &mut BytesMut) {
        if !std::mem::take(&mut self.has_unsent) {
            return;
        }
        for (name, Value { sent, newer }) in &mut self.values {
            if let Some(value) = newer.take().filter(|value| value != sent) {
                frame::put(to_client, b'S', &[name, &[0], &value, &[0]]);
                *sent = value;
            }
        }
    }
}

/// ASCII text with no backslash is lexed the same under any `client_encoding` and
/// `standard_conforming_strings`.
pub fn is_syntax_independent(text: &[u8]) -> bool {
    text.is_ascii() && memchr::memchr(b'\\', text).is_none()
}
