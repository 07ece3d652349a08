//! The options of a TCP socket.

use std::io;
use std::time::Duration;

use tokio::net::TcpStream;

/// libpq's `keepalives` parameters, and `tcp_user_timeout`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keepalives {
    pub enabled: bool,
    pub idle: Duration,
    pub interval: Duration,
    pub count: Option<u32>,
    /// As in libpq, it has no effect where the system lacks `TCP_USER_TIMEOUT`.
    pub user_timeout: Option<Duration>,
}

impl Default for Keepalives {
    fn default() -> Self {
        let (idle, interval) = (Duration::from_secs(60), Duration::from_secs(10));
        Self { enabled: true, idle, interval, count: None, user_timeout: None }
    }
}

impl Keepalives {
    /// Also turns the Nagle delay off.
    pub fn apply(&self, stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        if !self.enabled {
            return Ok(());
        }
        let socket = socket2::SockRef::from(stream);
        #[cfg(target_os = "linux")]
        if self.user_timeout.is_some() {
            socket.set_tcp_user_timeout(self.user_timeout)?;
        }
        let keepalive =
            socket2::TcpKeepalive::new().with_time(self.idle).with_interval(self.interval);
        socket.set_tcp_keepalive(&match self.count {
            Some(count) => keepalive.with_retries(count),
            None => keepalive,
        })
    }
}

/// No Nagle delay, and keepalives so that a vanished peer frees its connection.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    Keepalives::default().apply(stream)
}
