//! The server's reported settings: how it reads text now, and what the client has been told.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::BytesMut;

use crate::sql::{Encoding, Syntax};
use crate::wire::frame;

#[derive(Default)]
pub struct Settings {
    reported: Syntax,
    /// What SHOW said since the last report. Postgres reports only at
    /// ReadyForQuery, so within a pipeline a SET goes unannounced.
    probed: Option<Syntax>,
    /// Something has been sent that could have changed `reported`.
    doubtful: bool,
    server_version: u32,
    values: BTreeMap<Box<[u8]>, Value>,
    untold: bool,
    /// `client_connection_check_interval` when it was last shown, unless it was off.
    pub check_interval: Option<Duration>,
    /// No statement of the client's has run since then.
    pub check_interval_is_current: bool,
}

#[derive(Default)]
struct Value {
    /// What the client has.
    told: Box<[u8]>,
    newer: Option<Box<[u8]>>,
}

impl Settings {
    pub fn syntax(&self) -> Syntax {
        self.probed.unwrap_or(self.reported)
    }

    pub fn server_version(&self) -> u32 {
        self.server_version
    }

    /// Whether `syntax` is sure to read this text as the server will.
    pub fn can_read(&self, text: &[u8]) -> bool {
        !self.doubtful || reads_alike(text)
    }

    pub fn doubt(&mut self) {
        self.doubtful = true;
    }

    pub fn probe(&mut self, syntax: Syntax) {
        (self.probed, self.doubtful) = (Some(syntax), false);
    }

    /// At a ReadyForQuery. `last` if nothing was sent after what it answers.
    pub fn ready(&mut self, last: bool) {
        (self.probed, self.doubtful) = (None, !last);
    }

    /// Takes in a ParameterStatus, which the client was sent if `told`.
    pub fn report(&mut self, name: &[u8], value: &[u8], told: bool) {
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
        if told {
            *entry = Value { told: value.into(), newer: None };
        } else {
            entry.newer = Some(value.into());
            self.untold = true;
        }
    }

    /// Tells the client of the changes that came in pghold's own exchanges and have lasted.
    pub fn catch_up(&mut self, to_client: &mut BytesMut) {
        if !std::mem::take(&mut self.untold) {
            return;
        }
        for (name, Value { told, newer }) in &mut self.values {
            if let Some(value) = newer.take().filter(|value| value != told) {
                frame::put(to_client, b'S', &[name, &[0], &value, &[0]]);
                *told = value;
            }
        }
    }
}

/// Text with no backslash and nothing but ASCII reads alike under every setting.
pub fn reads_alike(text: &[u8]) -> bool {
    text.is_ascii() && memchr::memchr(b'\\', text).is_none()
}
