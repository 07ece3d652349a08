//! A blocking SQL client that prints as `psql -At -v VERBOSITY=verbose` does, without the cost of
//! starting psql for each call.
//!
//! It has no TLS and no backslash commands, and does not draw an error's position. It needs no
//! async runtime, so that synchronous and asynchronous tests can both call it.

use std::fmt::Write as _;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend;

/// What psql would have printed, and its exit code.
#[derive(Debug, Default)]
pub struct Transcript {
    /// 0 if the last command succeeded, 1 if it failed, and 2 if the connection did.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub struct Client {
    stream: BufReader<TcpStream>,
    /// Whether to leave out command tags, as `psql -q` does.
    quiet: bool,
    transcript: Transcript,
}

impl Client {
    /// Logs in by SCRAM, with a cleartext password or with none, as the server asks.
    /// `parameters` are those of the startup message.
    pub fn connect(
        address: &str,
        parameters: &[(&str, &str)],
        password: &str,
    ) -> Result<Self, Transcript> {
        let failed = |why: &str| Transcript {
            code: 2,
            stdout: String::new(),
            stderr: format!("connection to {address} failed: {why}"),
        };
        let stream = TcpStream::connect(address).map_err(|error| failed(&error.to_string()))?;
        let _ = stream.set_nodelay(true);
        let mut client = Self {
            stream: BufReader::new(stream),
            quiet: false,
            transcript: Transcript::default(),
        };
        client.log_in(parameters, password).map_err(|why| failed(&why))?;
        Ok(client)
    }

    pub fn quiet(self) -> Self {
        Self { quiet: true, ..self }
    }

    /// Sends each command as one simple query, going on after errors, and then disconnects.
    pub fn run(mut self, commands: &[&str]) -> Transcript {
        for command in commands {
            if self.query(command).is_none() {
                self.transcript.stderr += "server closed the connection unexpectedly\n";
                self.transcript.code = 2;
                return self.transcript;
            }
        }
        // Wait for the server to close, so that the test's next step does not race the session's end.
        self.send(frontend::terminate);
        let _ = self.stream.get_ref().set_read_timeout(Some(Duration::from_secs(5)));
        while self.receive().is_some() {}
        self.transcript
    }

    fn log_in(&mut self, parameters: &[(&str, &str)], password: &str) -> Result<(), String> {
        let parameters = parameters.iter().copied().chain([("application_name", "psql")]);
        self.send(|out| frontend::startup_message(parameters, out).unwrap());
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        loop {
            let (tag, body) = self.receive().ok_or("server closed the connection unexpectedly")?;
            match (tag, &body[..]) {
                (b'R', [0, 0, 0, 0]) => {}
                (b'R', [0, 0, 0, 3]) => {
                    self.send(|out| frontend::password_message(password.as_bytes(), out).unwrap());
                }
                (b'R', [0, 0, 0, 10, ..]) => self.send(|out| {
                    frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out).unwrap();
                }),
                (b'R', [0, 0, 0, 11, challenge @ ..]) => {
                    scram.update(challenge).unwrap();
                    self.send(|out| frontend::sasl_response(scram.message(), out).unwrap());
                }
                (b'R', [0, 0, 0, 12, signature @ ..]) => scram.finish(signature).unwrap(),
                (b'R', _) => return Err("the server asks for another kind of login".into()),
                (b'E', _) => return Err(report(&body, false)),
                (b'N', _) => self.transcript.stderr += &report(&body, false),
                (b'Z', _) => return Ok(()),
                _ => {}
            }
        }
    }

    /// `None` if the connection closed before ReadyForQuery.
    fn query(&mut self, sql: &str) -> Option<()> {
        self.send(|out| frontend::query(sql, out).unwrap());
        self.transcript.code = 0;
        // Rows are printed only once their statement has succeeded.
        let mut rows = None;
        let (mut copying_out, mut notifications) = (false, String::new());
        loop {
            let (tag, body) = self.receive()?;
            let Transcript { code, stdout, stderr } = &mut self.transcript;
            match tag {
                b'T' => rows = Some(String::new()),
                b'D' => *rows.as_mut().expect("a row came before its description") += &row(&body),
                b'H' => copying_out = true,
                b'd' => *stdout += &String::from_utf8_lossy(&body),
                b'G' => self.send(frontend::copy_done),
                b'C' => {
                    let command_tag = strings(&body).next().unwrap();
                    let writes = ["INSERT", "UPDATE", "DELETE", "MERGE"];
                    let is_write = writes.iter().any(|verb| command_tag.starts_with(verb));
                    let shows_tag = !self.quiet && !copying_out && (rows.is_none() || is_write);
                    *stdout += &rows.take().unwrap_or_default();
                    if shows_tag {
                        writeln!(stdout, "{command_tag}").unwrap();
                    }
                    copying_out = false;
                }
                b'E' => {
                    *stderr += &report(&body, true);
                    *code = 1;
                }
                b'N' => *stderr += &report(&body, true),
                b'A' => notifications += &notification(&body),
                b'Z' => {
                    *stdout += &notifications;
                    return Some(());
                }
                _ => {}
            }
        }
    }

    /// A failed write is ignored: the server may have sent its reason before it closed.
    fn send(&mut self, encode: impl FnOnce(&mut BytesMut)) {
        let mut message = BytesMut::new();
        encode(&mut message);
        let _ = self.stream.get_mut().write_all(&message);
    }

    /// A message's type and body, or `None` once the connection has closed.
    fn receive(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut header = [0; 5];
        self.stream.read_exact(&mut header).ok()?;
        let [tag, length @ ..] = header;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.stream.read_exact(&mut body).ok()?;
        Some((tag, body))
    }
}

fn strings(body: &[u8]) -> impl Iterator<Item = String> {
    body.split(|byte| *byte == 0).map(|text| String::from_utf8_lossy(text).into_owned())
}

/// A DataRow as a line, with `|` between columns and nothing for NULL.
fn row(body: &[u8]) -> String {
    let (mut rest, mut columns) = (&body[2..], Vec::new());
    while let Some((length, after)) = rest.split_first_chunk() {
        let (value, after) = after.split_at(i32::from_be_bytes(*length).max(0) as usize);
        columns.push(String::from_utf8_lossy(value));
        rest = after;
    }
    if columns.is_empty() { String::new() } else { columns.join("|") + "\n" }
}

/// An ErrorResponse or a NoticeResponse. libpq is never verbose during a login.
fn report(body: &[u8], verbose: bool) -> String {
    let fields: Vec<_> = strings(body).collect();
    let field = |kind| fields.iter().find_map(|field| field.strip_prefix::<char>(kind));
    let sqlstate = field('C').filter(|_| verbose).map(|code| format!("{code}: "));
    let mut text = format!(
        "{}:  {}{}\n",
        field('S').unwrap_or_default(),
        sqlstate.unwrap_or_default(),
        field('M').unwrap_or_default()
    );
    for (kind, label) in [('D', "DETAIL"), ('H', "HINT"), ('q', "QUERY"), ('W', "CONTEXT")] {
        if let Some(value) = field(kind) {
            writeln!(text, "{label}:  {value}").unwrap();
        }
    }
    text
}

fn notification(body: &[u8]) -> String {
    let (pid, rest) = body.split_first_chunk().unwrap();
    let mut parts = strings(rest);
    let (channel, payload) = (parts.next().unwrap(), parts.next().unwrap());
    let payload = if payload.is_empty() { payload } else { format!(" with payload \"{payload}\"") };
    format!(
        "Asynchronous notification \"{channel}\"{payload} received from server process with PID {}.\n",
        i32::from_be_bytes(*pid)
    )
}
