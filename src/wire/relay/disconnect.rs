//! A client that disconnects while its statement runs.
//!
//! If `client_connection_check_interval` is set, Postgres ends the statement. If not, the statement
//! runs on and may commit. pghold cannot pass the disconnect on while it has more to send to the
//! server, so it imitates Postgres. The setting is not reported by ParameterStatus, so pghold reads
//! it with SHOW.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

pub const SHOW: &str = "SHOW client_connection_check_interval";
/// The first version of Postgres with the setting.
pub const SINCE_VERSION: u32 = 140_000;

#[derive(Debug, thiserror::Error)]
#[error("the client disconnected, and client_connection_check_interval is set")]
pub struct ClientLost;

/// When a socket was found to be closed.
pub struct Disconnect {
    at: Instant,
    timer: Pin<Box<Sleep>>,
}

impl Disconnect {
    pub fn now() -> Self {
        let at = Instant::now();
        Self { at, timer: Box::pin(sleep_until(at)) }
    }

    /// Whether `interval` has passed since the disconnect. If not, the task is woken when it has.
    pub fn is_older_than(&mut self, interval: Duration, cx: &mut Context<'_>) -> bool {
        let deadline = self.at + interval;
        self.timer.as_mut().reset(deadline);
        Instant::now() >= deadline || self.timer.as_mut().poll(cx).is_ready()
    }
}

/// Parses the result of `SHOW`. Returns `None` if the check is off.
pub fn interval(shown: &str) -> Option<Duration> {
    let (number, unit) = shown.split_at(shown.find(|c: char| !c.is_ascii_digit())?);
    let milliseconds = match unit {
        "ms" => 1,
        "s" => 1000,
        "min" => 60 * 1000,
        "h" => 3600 * 1000,
        "d" => 24 * 3600 * 1000,
        _ => return None,
    };
    Some(Duration::from_millis(milliseconds) * number.parse::<u32>().ok()?)
}
