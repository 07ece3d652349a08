//! The real binary in front of a real database, as every test topic uses it.

#![allow(dead_code)]

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::postgres::client::Client;
use crate::postgres::{self, Database};

/// The names of the tokens. The agents have `query:execute`; the operator has `admin:*`.
pub const AGENT: &str = "agent";
pub const OTHER_AGENT: &str = "other-agent";
pub const OPERATOR: &str = "admin";

const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

/// The secret of the token with this name.
pub fn token(name: &str) -> String {
    format!("secret-of-{name}")
}

/// The binary, with none of the caller's `PGHOLD_*` and `AWS_*` variables, and no proxy.
pub fn pghold() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pghold"));
    let is_setting = |name: &str| name.starts_with("PGHOLD_") || name.starts_with("AWS_");
    for (name, _) in std::env::vars().filter(|(name, _)| is_setting(name)) {
        command.env_remove(name);
    }
    command.env("NO_PROXY", "*");
    command
}

/// Polls until `probe` gives a value.
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < WAIT_TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// What a finished program said.
#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        Self::with_input(command, b"")
    }

    pub fn with_input(command: &mut Command, input: &[u8]) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|e| panic!("cannot run {command:?}: {e}"));
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end().to_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// The output of a run that must have succeeded, with no error on the way.
    #[track_caller]
    pub fn ok(&self) -> &str {
        assert!(self.code == Some(0) && !self.stderr.contains("ERROR:"), "{self:#?}");
        &self.stdout
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(self.ok()).unwrap()
    }

    /// Every error that psql printed, Postgres's own included.
    pub fn refusals(&self) -> Vec<Refusal> {
        let parse = |error: &str| {
            let field = |label| error.lines().find_map(|line| line.strip_prefix(label));
            let (code, message) = error.lines().next()?.split_once(": ")?;
            Some(Refusal::new(code, message, field("DETAIL:  "), field("HINT:  ")))
        };
        format!("\n{}", self.stderr).split("\nERROR:  ").skip(1).filter_map(parse).collect()
    }

    /// The first error that psql printed.
    #[track_caller]
    pub fn refusal(&self) -> Refusal {
        self.refusals().into_iter().next().unwrap_or_else(|| panic!("no error in {self:#?}"))
    }
}

/// An ErrorResponse.
#[derive(Debug)]
pub struct Refusal {
    /// The SQLSTATE.
    pub code: String,
    pub message: String,
    /// Null unless DETAIL is JSON.
    pub detail: Value,
    pub hint: String,
}

impl Refusal {
    fn new(code: &str, message: &str, detail: Option<&str>, hint: Option<&str>) -> Self {
        Self {
            code: code.to_owned(),
            message: message.to_owned(),
            detail: detail.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default(),
            hint: hint.unwrap_or_default().to_owned(),
        }
    }

    /// The error of a tokio-postgres call that must have been refused.
    #[track_caller]
    pub fn of<T>(result: Result<T, tokio_postgres::Error>) -> Self {
        let Err(error) = result else { panic!("the statement was not refused") };
        let Some(error) = error.as_db_error() else { panic!("not a server's error: {error:?}") };
        Self::new(error.code().code(), error.message(), error.detail(), error.hint())
    }

    #[track_caller]
    fn field(&self, name: &str) -> &str {
        self.detail[name].as_str().unwrap_or_else(|| panic!("no {name} in {self:#?}"))
    }

    #[track_caller]
    pub fn status(&self) -> &str {
        self.field("status")
    }

    #[track_caller]
    pub fn approval_id(&self) -> &str {
        self.field("approval_id")
    }

    #[track_caller]
    pub fn snapshot_id(&self) -> &str {
        self.field("snapshot_id")
    }

    /// `sql` behind the comment that presents this request's token.
    #[track_caller]
    pub fn with_token(&self, sql: &str) -> String {
        let kind =
            if self.detail["snapshot_id"].is_string() { "snapshot_id" } else { "approval_id" };
        format!("/* pghold {kind}={} */ {sql}", self.field(kind))
    }
}

/// An HTTP answer.
#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// A JSON string if the body was not JSON.
    pub body: Value,
}

impl Response {
    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body
    }
}

/// How to start a [`Gateway`].
pub struct Setup {
    policy: Value,
    tokens: Vec<Value>,
    flags: Vec<String>,
}

impl Setup {
    pub fn policy(mut self, policy: Value) -> Self {
        self.policy = policy;
        self
    }

    /// One more entry for the tokens file. Its secret is `token(name)` unless it has its own.
    pub fn token(mut self, mut entry: Value) -> Self {
        if entry.get("hash").is_none() && entry.get("token").is_none() {
            entry["token"] = token(entry["name"].as_str().unwrap()).into();
        }
        self.tokens.push(entry);
        self
    }

    /// Flags for `serve`. They override the harness's settings, which are variables.
    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|&flag| flag.to_owned()));
        self
    }

    /// Connects to `database` as `owner`.
    pub fn start(self, database: &Database) -> Gateway {
        self.start_at(&database.url("owner"), &database.name)
    }

    /// In front of any upstream URL, whether or not a server is there.
    pub fn start_at(self, upstream: &str, database: &str) -> Gateway {
        let mut gateway = Gateway {
            listen: "127.0.0.1:0".into(),
            api: "127.0.0.1:0".into(),
            database: database.to_owned(),
            greeting: String::new(),
            upstream: upstream.to_owned(),
            flags: self.flags,
            process: None,
            folder: tempfile::tempdir().unwrap(),
        };
        std::fs::write(gateway.path("policy.json"), self.policy.to_string()).unwrap();
        let tokens = json!({"tokens": self.tokens});
        std::fs::write(gateway.path("tokens.json"), tokens.to_string()).unwrap();
        gateway.restart();
        gateway
    }
}

/// A running `pghold serve`, killed on drop. A failing test prints its log.
///
/// Only `connect` is async. The rest blocks, so a test whose client must make
/// progress meanwhile needs `#[tokio::test(flavor = "multi_thread")]`.
pub struct Gateway {
    /// `host:port`
    pub listen: String,
    pub api: String,
    pub database: String,
    /// What it printed on starting.
    pub greeting: String,
    upstream: String,
    flags: Vec<String>,
    process: Option<Child>,
    folder: tempfile::TempDir,
}

impl Gateway {
    pub fn setup() -> Setup {
        Setup { policy: json!({}), tokens: Vec::new(), flags: Vec::new() }
            .token(json!({"name": AGENT, "scopes": ["query:execute"]}))
            .token(json!({"name": OTHER_AGENT, "scopes": ["query:execute"]}))
            .token(json!({"name": OPERATOR, "scopes": ["admin:*"]}))
    }

    /// Under the default policy.
    pub fn start(database: &Database) -> Self {
        Self::setup().start(database)
    }

    pub fn with_policy(database: &Database, policy: Value) -> Self {
        Self::setup().policy(policy).start(database)
    }

    /// A path in its folder: `policy.json`, `tokens.json`, `log`, or under `data/`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    /// Starts it on the same ports and data, after `kill9` if it is running.
    pub fn restart(&mut self) {
        self.kill9();
        let log = std::fs::File::options().create(true).append(true).open(self.path("log"));
        let mut serve = self.command(&["serve"]);
        serve.args(&self.flags).env("PGHOLD_UPSTREAM", &self.upstream);
        serve.env("PGHOLD_LISTEN", &self.listen).env("PGHOLD_POLICY", self.path("policy.json"));
        serve.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log.unwrap());
        let stdout = self.process.insert(serve.spawn().unwrap()).stdout.take().unwrap();

        self.greeting.clear();
        for line in BufReader::new(stdout).lines().map(Result::unwrap) {
            self.greeting += &format!("{line}\n");
            match line.split([' ', ',']).filter(|word| !word.is_empty()).collect::<Vec<_>>()[..] {
                ["listen", address, ..] => self.listen = address.to_owned(),
                ["api", url] => self.api = url.trim_start_matches("http://").to_owned(),
                ["pghold", "approve", ..] => return,
                _ => {}
            }
        }
        panic!("pghold did not start");
    }

    pub fn kill9(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            process.wait().unwrap();
        }
    }

    /// Sends a signal, `TERM` or `INT`, and waits for the end.
    pub fn stop(&mut self, signal: &str) -> ExitStatus {
        self.signal(signal);
        self.exit_status()
    }

    pub fn signal(&self, signal: &str) {
        postgres::run(Command::new("sh").arg("-c").arg(format!("kill -{signal} {}", self.pid())));
    }

    /// Waits for the end.
    pub fn exit_status(&mut self) -> ExitStatus {
        let process = self.process.as_mut().unwrap();
        eventually("pghold to stop", || process.try_wait().unwrap())
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path("log")).unwrap_or_default()).into_owned()
    }

    pub fn await_log(&self, words: &str) {
        eventually(&format!("the log to say {words:?}"), || {
            self.log().contains(words).then_some(())
        });
    }

    /// Rewrites the policy file, and returns once it is in force.
    pub fn set_policy(&self, policy: Value) {
        let reloads = || self.log().matches("reloaded the policy").count();
        let before = reloads();
        // The padding makes even an equal policy a changed file.
        std::fs::write(self.path("policy.json"), format!("{policy} {:before$}", "")).unwrap();
        eventually("the policy to reload", || (reloads() > before).then_some(()));
    }

    /// The database URL of the token with this name.
    pub fn url(&self, agent: &str) -> String {
        self.url_with(agent, &token(agent))
    }

    pub fn url_with(&self, user: &str, password: &str) -> String {
        format!("postgres://{user}:{password}@{}/{}", self.listen, self.database)
    }

    pub async fn connect(&self, agent: &str) -> tokio_postgres::Client {
        postgres::connect(&self.url(agent)).await.unwrap()
    }

    /// Sends each command as one simple query, on one connection, going on after
    /// errors. Rows come as lines with `|` between columns, among the command tags.
    ///
    /// The output is in psql's format, but psql itself runs only for TLS or a backslash command.
    pub fn psql(&self, agent: &str, commands: &[&str]) -> Output {
        let has_tls = self.flags.iter().any(|flag| flag.starts_with("--tls"));
        if has_tls || commands.iter().any(|command| command.starts_with('\\')) {
            return self.real_psql(agent, commands);
        }
        let login = [("user", agent), ("database", &self.database), ("client_encoding", "UTF8")];
        let transcript = match Client::connect(&self.listen, &login, &token(agent)) {
            Ok(client) => client.run(commands),
            Err(failure) => failure,
        };
        Output {
            code: Some(transcript.code),
            stdout: transcript.stdout.trim_end().to_owned(),
            stderr: transcript.stderr.trim_end().to_owned(),
        }
    }

    /// As [`Self::psql`], for a test that is about psql itself.
    pub fn real_psql(&self, agent: &str, commands: &[&str]) -> Output {
        psql(&self.url(agent), commands)
    }

    /// A `pghold` command, with the variables that point it at this gateway.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = pghold();
        command.args(arguments).current_dir(self.folder.path());
        command.env("PGHOLD_API", &self.api).env("PGHOLD_DATA_DIR", self.path("data"));
        command.env("PGHOLD_TOKENS", self.path("tokens.json"));
        command
    }

    /// Runs a `pghold` command, with the token in the data folder.
    pub fn run(&self, arguments: &[&str]) -> Output {
        Output::of(&mut self.command(arguments))
    }

    /// A request on a new connection. `secret` is a token itself, not its name.
    pub fn http(&self, method: &str, path: &str, secret: Option<&str>, body: &[u8]) -> Response {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(Duration::from_secs(60)));
        let client = config.build().new_agent();
        let mut request =
            ureq::http::Request::builder().method(method).uri(format!("http://{}{path}", self.api));
        if let Some(secret) = secret {
            request = request.header("Authorization", format!("Bearer {secret}"));
        }
        if !body.is_empty() {
            request = request.header("Content-Type", "application/json");
        }
        // A server that refuses a large body closes the connection, which would fail the write.
        if body.len() > 1 << 20 {
            request = request.header("Expect", "100-continue");
        }
        let sent = if body.is_empty() && !matches!(method, "POST" | "PUT" | "PATCH") {
            client.run(request.body(()).unwrap())
        } else {
            client.run(request.body(body).unwrap())
        };
        let mut response = sent.unwrap_or_else(|error| panic!("{method} {path}: {error}"));
        let bytes = response.body_mut().with_config().read_to_vec().unwrap();
        let text = String::from_utf8_lossy(&bytes);
        let body = serde_json::from_str(&text).unwrap_or_else(|_| text.as_ref().into());
        Response { status: response.status().as_u16(), body }
    }

    /// `who` is a token's name.
    pub fn get(&self, who: &str, path: &str) -> Response {
        self.http("GET", path, Some(&token(who)), b"")
    }

    /// A null `body` sends none.
    pub fn post(&self, who: &str, path: &str, body: Value) -> Response {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.http("POST", path, Some(&token(who)), body.as_bytes())
    }

    #[track_caller]
    pub fn pending(&self) -> Vec<Value> {
        self.get(OPERATOR, "/pending").ok()["pending"].as_array().unwrap().clone()
    }

    #[track_caller]
    pub fn approve(&self, id: &str) -> Value {
        self.post(OPERATOR, &format!("/approve/{id}"), Value::Null).ok()
    }

    #[track_caller]
    pub fn deny(&self, id: &str, reason: &str) -> Value {
        self.post(OPERATOR, &format!("/deny/{id}"), json!({"reason": reason})).ok()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.kill9();
        if std::thread::panicking() {
            eprintln!("pghold's log:\n{}", self.log());
        }
    }
}

/// As [`Gateway::real_psql`], to any URL that libpq can read.
pub fn psql(url: &str, commands: &[&str]) -> Output {
    let mut psql = Command::new(postgres::program("psql"));
    psql.args(["-XAtw", "-v", "VERBOSITY=verbose", url]).env("LC_ALL", "C");
    psql.env("PGCLIENTENCODING", "UTF8").args(commands.iter().flat_map(|command| ["-c", command]));
    Output::of(&mut psql)
}
