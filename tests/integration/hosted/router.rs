//! Stands in for Supavisor and Neon's proxy: one address in front of several servers.
//!
//! The login `owner.REF`, or the option `reference=REF`, reaches REF's server as `owner`.
//! A client keeps its backend, and is given a process ID that is not the backend's.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use crate::postgres::PASSWORD;
use crate::raw::{V3_0, packet};

#[derive(Default)]
struct State {
    ports: HashMap<String, u16>,
    /// The tenant of each login so far.
    logins: Vec<String>,
}

pub struct Router {
    port: u16,
    state: Arc<Mutex<State>>,
}

impl Router {
    pub fn start(tenants: &[(&str, u16)]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let router = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        tenants.iter().for_each(|(tenant, port)| router.point(tenant, *port));
        let state = router.state.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let state = state.clone();
                std::thread::spawn(move || relay(client, &state));
            }
        });
        router
    }

    pub fn point(&self, tenant: &str, port: u16) {
        self.state.lock().unwrap().ports.insert(tenant.into(), port);
    }

    pub fn logins(&self, tenant: &str) -> usize {
        self.state.lock().unwrap().logins.iter().filter(|login| *login == tenant).count()
    }

    pub fn url(&self, user: &str, database: &str) -> String {
        format!("postgres://{user}:{PASSWORD}@127.0.0.1:{}/{database}?sslmode=disable", self.port)
    }
}

/// What follows a message's length.
fn body(from: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
    from.read_exact(&mut body).map(|()| body)
}

fn relay(mut client: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let startup = String::from_utf8_lossy(&body(&mut client)?[4..]).into_owned();
    let words: Vec<_> = startup.split('\0').collect();
    let (mut tenant, mut parameters) = ("", String::new());
    for pair in words.chunks_exact(2).filter(|pair| !pair[0].is_empty()) {
        let mut value = pair[1];
        if pair[0] == "user" {
            (value, tenant) = value.rsplit_once('.').unwrap_or((value, tenant));
        } else if let Some(reference) = value.strip_prefix("reference=") {
            tenant = reference.trim();
            continue;
        }
        parameters += &format!("{}\0{value}\0", pair[0]);
    }
    let port = {
        let mut state = state.lock().unwrap();
        state.logins.push(tenant.into());
        *state.ports.get(tenant).ok_or(io::ErrorKind::NotFound)?
    };
    let mut server = TcpStream::connect(("127.0.0.1", port))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    server.write_all(&packet(&[&V3_0.to_be_bytes(), parameters.as_bytes(), &[0]]))?;
    let (mut from, mut to) = (client.try_clone()?, server.try_clone()?);
    std::thread::spawn(move || {
        let _ = io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Both)
    });
    let mut tag = [0];
    while tag != *b"Z" && server.read_exact(&mut tag).is_ok() {
        let mut body = body(&mut server)?;
        if tag == *b"K" {
            body[0] ^= 0x40;
        }
        client.write_all(&[&tag[..], &packet(&[&body])].concat())?;
    }
    let _ = io::copy(&mut server, &mut client);
    client.shutdown(Shutdown::Both)
}
