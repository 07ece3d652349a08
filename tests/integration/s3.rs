//! Snapshots in S3, as moto plays it on loopback.
//!
//! Every start has the endpoint and static keys, so that nothing is looked up elsewhere.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use crate::harness::{AGENT, Gateway, Output, eventually, pghold};
use crate::postgres::free_port;
use crate::snapshot_limits::approved;
use crate::startup::refused;
use crate::story::shop;

const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/python");

pub struct Moto {
    process: Child,
    pub url: String,
}

impl Moto {
    pub fn start() -> Self {
        let port = free_port().to_string();
        let mut python = Command::new(PYTHON);
        python.args(["-m", "moto.server", "-H", "127.0.0.1", "-p", &port]).env_clear();
        python.env("AWS_EC2_METADATA_DISABLED", "true");
        let process = python.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let process = process.expect("scripts/test installs moto");
        let mut moto = Self { process, url: format!("http://127.0.0.1:{port}") };
        eventually("moto", || {
            assert_eq!(moto.process.try_wait().unwrap(), None, "scripts/test installs moto");
            (moto.request("PUT", "/backups").code == Some(0)).then_some(())
        });
        moto
    }

    fn request(&self, method: &str, path: &str) -> Output {
        let mut curl = Command::new("curl");
        curl.args(["-q", "-fsS", "--noproxy", "*", "-X", method, &format!("{}{path}", self.url)]);
        Output::of(&mut curl)
    }

    pub fn keys(&self) -> Vec<String> {
        let listing = self.request("GET", "/backups?list-type=2");
        let keys = listing.ok().split("<Key>").skip(1).filter_map(|rest| rest.split_once('<'));
        keys.map(|(key, _)| key.to_owned()).collect()
    }
}

impl Drop for Moto {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub fn flags<'a>(place: &'a str, endpoint: &'a str) -> Vec<&'a str> {
    let keys = ["--s3-access-key-id", "test", "--s3-secret-access-key", "hunter2"];
    [["--snapshots", place, "--s3-endpoint", endpoint], keys].concat()
}

#[test]
fn snapshots_live_in_a_bucket_across_restarts_and_its_failure_stops_statements() {
    let moto = Moto::start();
    let error = refused(&[], &flags("s3://absent/x", &moto.url));
    assert!(error.contains("s3://absent/x") && error.contains("NoSuchBucket"), "{error}");

    let db = shop();
    // Large enough for an upload in parts.
    db.sql(
        "CREATE TABLE big AS SELECT (SELECT string_agg(md5(n || '.' || m), '')
                FROM generate_series(1, 1000) m) FROM generate_series(1, 350) n",
    );
    let digest = "SELECT md5(string_agg(t::text, '' ORDER BY t::text)) FROM big t";
    let rows = db.sql(digest);
    let mut gateway = Gateway::setup().flags(&flags("s3://backups/a/b", &moto.url)).start(&db);
    let held = approved(&gateway, "DROP TABLE big");
    gateway.restart();
    gateway.psql(AGENT, &[&held.with_token("DROP TABLE big")]).ok();
    let keys = moto.keys();
    assert!(keys.contains(&format!("a/b/{}/manifest.json", held.snapshot_id())), "{keys:?}");
    assert_eq!(keys.iter().filter(|key| key.ends_with(".copy.zst")).count(), 1);
    assert!(!gateway.path("data/snapshots").exists());

    let denied = gateway.psql(AGENT, &["DROP TABLE users"]).refusal();
    assert_ne!(moto.keys(), keys);
    gateway.deny(denied.approval_id(), "no");
    eventually("the removal", || (moto.keys() == keys).then_some(()));
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(db.sql(digest), rows);

    let held = approved(&gateway, "TRUNCATE notes");
    drop(moto);
    assert_eq!(gateway.psql(AGENT, &[&held.with_token("TRUNCATE notes")]).refusal().code, "PH005");
    assert_eq!(db.sql("SELECT count(*) FROM notes"), "3");
    assert!(!gateway.log().contains("hunter2"));
}

#[test]
fn a_wrong_s3_setting_stops_start_up_and_shows_no_secret() {
    // A server that hangs up on everyone.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || listener.incoming().for_each(drop));
    let (url, with_keys) = (format!("http://{address}"), format!("http://a:hunter2@{address}"));
    for (place, endpoint, expected) in [
        ("s3://backups/x", &*url, "cannot keep snapshots in s3://backups/x: "),
        ("s3://a:hunter2@backups", &url, "--snapshots: expected"),
        ("s3:/backups", &url, "--snapshots: expected"),
        ("s3://backups/../x", &url, "--snapshots: expected"),
        ("gs://backups", &url, "--snapshots: expected"),
        ("s3://backups", &with_keys, "--s3-endpoint: expected"),
        ("s3://backups", &address.to_string(), "--s3-endpoint: expected"),
    ] {
        let error = refused(&[], &flags(place, endpoint));
        assert!(error.contains(expected), "{error}");
    }
}

/// A server in front of moto that refuses `If-None-Match`, or else ignores it. Returns its URL.
fn without_conditional_writes(moto: &Moto, refuses: bool) -> String {
    const REFUSAL: &[u8] =
        b"HTTP/1.1 501 Not Implemented\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let upstream = moto.url.trim_start_matches("http://").to_owned();
    let relay = move |mut client: TcpStream| -> std::io::Result<()> {
        let mut server = TcpStream::connect(&upstream)?;
        let (mut answers, mut back) = (server.try_clone()?, client.try_clone()?);
        std::thread::spawn(move || {
            std::io::copy(&mut answers, &mut back).and_then(|_| back.shutdown(Shutdown::Write))
        });
        let mut buffer = [0; 1 << 16];
        while let read @ 1.. = client.read(&mut buffer)? {
            let request = String::from_utf8_lossy(&buffer[..read]);
            if refuses && request.contains("if-none-match") {
                client.write_all(REFUSAL)?;
            } else {
                server.write_all(request.replace("if-none-match", "x-ignored").as_bytes())?;
            }
        }
        server.shutdown(Shutdown::Both)
    };
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let relay = relay.clone();
            std::thread::spawn(move || relay(client));
        }
    });
    url
}

#[test]
fn a_store_without_conditional_writes_fails_start_up_and_doctor() {
    let (moto, db, folder) = (Moto::start(), shop(), tempfile::tempdir().unwrap());
    for (refuses, cause) in [(true, "it refused one"), (false, "it ignored the condition")] {
        let endpoint = without_conditional_writes(&moto, refuses);
        let flags = flags("s3://backups/x", &endpoint);
        let mut doctor = pghold();
        doctor.args(["doctor", "--json", "--upstream", &db.url("owner")]).args(&flags);
        doctor.envs(["PGHOLD_LISTEN", "PGHOLD_API"].map(|variable| (variable, "127.0.0.1:0")));
        let report = Output::of(doctor.env("PGHOLD_DATA_DIR", folder.path().join("data")));
        assert_eq!(report.code, Some(1));
        for said in [refused(&[], &flags), report.stdout] {
            assert!(
                said.contains("conditional writes (If-None-Match") && said.contains(cause),
                "{said}"
            );
        }
        assert_eq!(moto.keys(), [""; 0]);
    }
}
