//! A client that sends exactly the frames it is given, and spells out the replies.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};

use crate::harness::{AGENT, Gateway, token};
use crate::postgres::{Database, PASSWORD};

pub const V3_0: u32 = 3 << 16;
pub const SYNC: &[u8] = b"S\0\0\0\x04";
pub const FLUSH: &[u8] = b"H\0\0\0\x04";
pub const COPY_DONE: &[u8] = b"c\0\0\0\x04";
pub const TERMINATE: &[u8] = b"X\0\0\0\x04";

/// A message of the startup, which has no type byte.
pub fn packet(parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32 + 4).to_be_bytes()[..], &body].concat()
}

pub fn frame(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    [vec![tag], packet(parts)].concat()
}

pub fn query(sql: impl AsRef<[u8]>) -> Vec<u8> {
    frame(b'Q', &[sql.as_ref(), &[0]])
}

pub fn parse(name: &str, sql: &str) -> Vec<u8> {
    frame(b'P', &[name.as_bytes(), &[0], sql.as_bytes(), &[0; 3]])
}

/// One format for all, and the values.
fn arguments(binary: bool, values: &[Option<&[u8]>]) -> Vec<u8> {
    let mut bytes = vec![0, 1, 0, binary.into(), 0, values.len() as u8];
    for value in values {
        bytes.extend(value.map_or(-1, |value| value.len() as i32).to_be_bytes());
        bytes.extend_from_slice(value.unwrap_or_default());
    }
    bytes
}

pub fn bind_values(portal: &str, name: &str, binary: bool, values: &[Option<&[u8]>]) -> Vec<u8> {
    let names = format!("{portal}\0{name}\0");
    frame(b'B', &[names.as_bytes(), &arguments(binary, values), &[0, 0]])
}

pub fn bind(portal: &str, name: &str) -> Vec<u8> {
    bind_values(portal, name, false, &[])
}

/// `kind` is `S` for a statement and `P` for a portal.
pub fn describe(kind: u8, name: &str) -> Vec<u8> {
    frame(b'D', &[&[kind], name.as_bytes(), &[0]])
}

pub fn close(kind: u8, name: &str) -> Vec<u8> {
    frame(b'C', &[&[kind], name.as_bytes(), &[0]])
}

pub fn execute(portal: &str, limit: u32) -> Vec<u8> {
    frame(b'E', &[portal.as_bytes(), &[0], &limit.to_be_bytes()])
}

/// Parse, Bind and Execute, all unnamed.
pub fn run(sql: &str) -> Vec<u8> {
    [parse("", sql), bind("", ""), execute("", 0)].concat()
}

pub fn call(oid: u32, values: &[Option<&[u8]>]) -> Vec<u8> {
    frame(b'F', &[&oid.to_be_bytes(), &arguments(true, values), &[0, 0]])
}

pub fn copy_data(data: &str) -> Vec<u8> {
    frame(b'd', &[data.as_bytes()])
}

pub struct Reply {
    pub tag: u8,
    pub body: Vec<u8>,
}

impl Reply {
    /// A field of an error or a notice.
    pub fn field(&self, kind: u8) -> String {
        let found = self.body.split(|byte| *byte == 0).find(|field| field.first() == Some(&kind));
        String::from_utf8_lossy(found.map_or(&[], |field| &field[1..])).into_owned()
    }

    /// Its type, and what matters most in it: `C(SELECT 1)`, `E(42P01)`, `D(first column)`.
    pub fn brief(&self) -> String {
        let text = |bytes: &[u8]| bytes.escape_ascii().to_string().replace("\\x00", " ");
        let gist = match self.tag {
            b'E' | b'N' => self.field(b'C'),
            b'C' | b'Z' | b'S' | b'd' => text(&self.body),
            b'D' => text(&self.body[6..]),
            b'A' | b'V' => text(&self.body[4..]),
            tag => return char::from(tag).into(),
        };
        format!("{}({})", char::from(self.tag), gist.trim_end())
    }
}

pub fn brief(replies: &[Reply]) -> String {
    replies.iter().map(Reply::brief).collect::<Vec<_>>().join(" ")
}

pub struct Raw {
    pub stream: TcpStream,
    /// The body of BackendKeyData.
    pub key: Vec<u8>,
    /// The newest error or notice.
    report: Option<Reply>,
}

impl Raw {
    pub fn dial(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        Self { stream, key: Vec::new(), report: None }
    }

    pub fn agent(gateway: &Gateway) -> Self {
        Self::agent_with(gateway, &[])
    }

    pub fn agent_with(gateway: &Gateway, parameters: &[(&str, &str)]) -> Self {
        let mut raw = Self::dial(&gateway.listen);
        raw.start(V3_0, AGENT, &gateway.database, parameters);
        raw.log_in(&token(AGENT));
        raw
    }

    pub fn direct(db: &Database) -> Self {
        let mut raw = Self::dial(&format!("127.0.0.1:{}", db.cluster.port));
        raw.start(V3_0, "owner", &db.name, &[]);
        raw.log_in(PASSWORD);
        raw
    }

    pub fn start(&mut self, version: u32, user: &str, database: &str, more: &[(&str, &str)]) {
        let pairs = [&[("user", user), ("database", database)], more].concat();
        let text: String = pairs.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
        self.send(&[&packet(&[&version.to_be_bytes(), text.as_bytes(), &[0]])]);
    }

    /// Logs in by SCRAM, and reads up to the first ReadyForQuery.
    pub fn log_in(&mut self, password: &str) {
        assert_eq!(self.next().unwrap().brief(), "R");
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        let length = (scram.message().len() as u32).to_be_bytes();
        self.send(&[&frame(b'p', &[b"SCRAM-SHA-256\0", &length, scram.message()])]);
        scram.update(&self.next().unwrap().body[4..]).unwrap();
        self.send(&[&frame(b'p', &[scram.message()])]);
        scram.finish(&self.next().unwrap().body[4..]).unwrap();
        self.key = self.replies(b'Z').into_iter().find(|reply| reply.tag == b'K').unwrap().body;
    }

    pub fn send(&mut self, frames: &[&[u8]]) {
        self.stream.write_all(&frames.concat()).unwrap();
    }

    /// `None` once the connection is closed.
    pub fn next(&mut self) -> Option<Reply> {
        use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
        let mut header = [0; 5];
        match self.stream.read_exact(&mut header) {
            Err(error) if matches!(error.kind(), UnexpectedEof | ConnectionReset) => return None,
            read => read.expect("no reply came"),
        }
        let [tag, length @ ..] = header;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.stream.read_exact(&mut body).unwrap();
        if matches!(tag, b'E' | b'N') {
            self.report = Some(Reply { tag, body: body.clone() });
        }
        Some(Reply { tag, body })
    }

    /// Reads up to the first reply of this type, or else to the end of the connection.
    pub fn replies(&mut self, last: u8) -> Vec<Reply> {
        let mut replies: Vec<Reply> = Vec::new();
        while replies.last().is_none_or(|reply| reply.tag != last)
            && let Some(reply) = self.next()
        {
            replies.push(reply);
        }
        replies
    }

    pub fn until(&mut self, last: u8) -> String {
        brief(&self.replies(last))
    }

    /// Sends the frames and a Sync, and reads up to ReadyForQuery.
    pub fn sync(&mut self, frames: &[&[u8]]) -> String {
        self.send(&[&frames.concat(), SYNC]);
        self.until(b'Z')
    }

    pub fn query(&mut self, sql: impl AsRef<[u8]>) -> String {
        self.send(&[&query(sql)]);
        self.until(b'Z')
    }

    /// Closes the sending half, and reads to the end.
    pub fn finish(&mut self) -> Vec<Reply> {
        self.stream.shutdown(Shutdown::Write).unwrap();
        self.replies(0)
    }

    /// The request that the newest error or notice is about.
    #[track_caller]
    pub fn approval_id(&self) -> String {
        let detail = self.report.as_ref().unwrap().field(b'D');
        let detail: serde_json::Value = serde_json::from_str(&detail).unwrap();
        detail["approval_id"].as_str().unwrap().to_owned()
    }

    /// Approves that request, and presents its token from now on.
    #[track_caller]
    pub fn get_approval(&mut self, gateway: &Gateway) {
        let approval = gateway.approve(&self.approval_id());
        let token = approval["snapshot_id"].as_str().or(approval["id"].as_str()).unwrap();
        assert_eq!(self.query(format!("SET pghold.token = '{token}'")), "C(SET) Z(I)");
    }

    /// Returns once the request has been dealt with.
    pub fn cancel(&self) {
        let mut other = Self::dial(&self.stream.peer_addr().unwrap().to_string());
        other.send(&[&packet(&[&80_877_102_u32.to_be_bytes(), &self.key])]);
        assert!(other.next().is_none());
    }

    pub fn process_id(&self) -> u32 {
        u32::from_be_bytes(self.key[..4].try_into().unwrap())
    }
}
