//! Throwaway Postgres servers on loopback, shared by unit and integration tests.
//!
//! `PGHOLD_TEST_PG_BIN` names the folder of the server's programs; the default
//! is the newest installed. A server stops and is deleted when its handle is
//! dropped or the test process dies.

#![allow(dead_code, clippy::unwrap_used, clippy::expect_used)]

#[path = "client.rs"]
pub mod client;

use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use client::Client;

/// The password of `postgres` (a superuser) and of `owner` (a plain role).
pub const PASSWORD: &str = "test-password";
const NOBODY: u32 = 65534;

pub struct Cluster {
    pub port: u16,
    /// Holds `data/`, the log and the Unix socket.
    pub folder: PathBuf,
    /// The folder of its programs, if they are not the usual ones.
    bin: Option<PathBuf>,
    run_as: Option<u32>,
    /// Waits for its stdin to close, then removes the server.
    reaper: Child,
}

/// The server that tests share, each in a database of its own.
pub fn shared() -> &'static Cluster {
    static SHARED: OnceLock<Cluster> = OnceLock::new();
    SHARED.get_or_init(|| Cluster::start(&[]))
}

/// A server that has pgvector: the usual one, or else the same release as scripts/test installs it.
pub fn with_pgvector() -> &'static Cluster {
    static OTHER: OnceLock<Cluster> = OnceLock::new();
    let available = "SELECT count(*) FROM pg_available_extensions WHERE name = 'vector'";
    if shared().sql("postgres", "postgres", available) == "1" {
        return shared();
    }
    OTHER.get_or_init(|| {
        let variable = |name| std::env::var_os(name).map(PathBuf::from);
        let cache = match shared().run_as {
            Some(_) => "/var/cache".into(),
            None => variable("XDG_CACHE_HOME").unwrap_or(variable("HOME").unwrap().join(".cache")),
        };
        let bin = cache.join(format!("pghold-tests/postgresql-{}/bin", shared().major_version()));
        assert!(bin.exists(), "no Postgres with pgvector in {bin:?}; scripts/test installs it");
        Cluster::start_from(Some(bin), &[])
    })
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// A Postgres program. Clients fall back to the PATH, as some server packages ship none.
pub fn program(name: &str) -> PathBuf {
    let newest = || {
        let versions = std::fs::read_dir("/usr/lib/postgresql").ok()?.flatten();
        let servers =
            versions.map(|v| v.path().join("bin")).filter(|bin| bin.join("initdb").exists());
        servers.max()
    };
    let folder = std::env::var_os("PGHOLD_TEST_PG_BIN").map(PathBuf::from).or_else(newest);
    folder.map(|f| f.join(name)).filter(|p| p.exists()).unwrap_or_else(|| name.into())
}

pub fn run(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|e| panic!("cannot run {command:?}: {e}; scripts/test installs it"));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{command:?} failed:\n{stdout}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    stdout
}

impl Cluster {
    /// Starts a server with SCRAM login and these extra lines in postgresql.conf.
    pub fn start(settings: &[&str]) -> Self {
        Self::start_from(None, settings)
    }

    fn start_from(bin: Option<PathBuf>, settings: &[&str]) -> Self {
        let folder =
            tempfile::Builder::new().prefix("pghold-pg-").tempdir_in("/tmp").unwrap().keep();
        // Postgres refuses to run as root.
        let run_as = (folder.metadata().unwrap().uid() == 0).then_some(NOBODY);
        chown(&folder, run_as, run_as).unwrap();
        let reaper = as_user(Path::new("sh"), run_as, Path::new("/"))
            .args(["-c", r#"read -r _; "$0" -D "$1/data" -m immediate stop; rm -rf "$1""#])
            .args([program("pg_ctl"), folder.clone()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .unwrap();
        let cluster = Self { port: free_port(), folder, bin, run_as, reaper };
        cluster.write("password", PASSWORD);
        // Copies of one data folder would share a system identifier, by which pghold tells servers apart.
        run(cluster.command("initdb").args(
            "-D data -U postgres -A scram-sha-256 --pwfile password -E UTF8 --locale C --no-sync"
                .split(' '),
        ));
        // Tests leave hundreds of databases behind, and autovacuum would visit each once a minute.
        let conf = format!(
            "port = {}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = '{}'\nfsync = off\nautovacuum = off\nmax_connections = 200\n{}\n",
            cluster.port,
            cluster.folder.display(),
            settings.join("\n")
        );
        cluster.write("data/postgresql.conf", &conf);
        cluster.ctl("start");
        cluster.sql(
            "postgres",
            "postgres",
            &format!("CREATE ROLE owner LOGIN PASSWORD '{PASSWORD}'"),
        );
        cluster
    }

    /// Writes a file under `folder` that only the server can read.
    pub fn write(&self, name: &str, content: &str) {
        use std::os::unix::fs::PermissionsExt;
        let path = self.folder.join(name);
        std::fs::write(&path, content).unwrap();
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600)).unwrap();
        chown(&path, self.run_as, self.run_as).unwrap();
    }

    /// `start`, `stop` or `restart`.
    pub fn ctl(&self, action: &str) {
        run(self.command("pg_ctl").args(["-D", "data", "-l", "log", "-w", "-m", "fast", action]));
    }

    fn command(&self, name: &str) -> Command {
        let program = self.bin.as_ref().map_or_else(|| program(name), |bin| bin.join(name));
        as_user(&program, self.run_as, &self.folder)
    }

    pub fn major_version(&self) -> u32 {
        self.sql("postgres", "postgres", "SHOW server_version_num").parse::<u32>().unwrap() / 10000
    }

    pub fn url(&self, role: &str, database: &str) -> String {
        format!("postgres://{role}:{PASSWORD}@127.0.0.1:{}/{database}", self.port)
    }

    fn sql(&self, role: &str, database: &str, sql: &str) -> String {
        let address = format!("127.0.0.1:{}", self.port);
        let login = [("user", role), ("database", database)];
        let Ok(client) = Client::connect(&address, &login, PASSWORD) else {
            // Some tests set their server to require TLS, or another kind of login.
            return self.psql(role, database, sql);
        };
        let transcript = client.quiet().run(&[sql]);
        assert_eq!(transcript.code, 0, "{sql} failed:\n{}", transcript.stderr);
        transcript.stdout.trim_end().to_owned()
    }

    fn psql(&self, role: &str, database: &str, sql: &str) -> String {
        let url = self.url(role, database);
        run(Command::new(program("psql")).args(["-XAtq", "-v", "ON_ERROR_STOP=1", &url, "-c", sql]))
            .trim_end()
            .to_owned()
    }

    /// A new database that belongs to `owner`, who runs `setup` in it.
    pub fn database(&self, setup: &str) -> Database<'_> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("db{}", NEXT.fetch_add(1, Ordering::Relaxed));
        self.sql(
            "postgres",
            "postgres",
            &format!("CREATE DATABASE {name} OWNER owner TEMPLATE template0"),
        );
        let database = Database { cluster: self, name };
        if !setup.is_empty() {
            database.sql(setup);
        }
        database
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        drop(self.reaper.stdin.take());
        let _ = self.reaper.wait();
    }
}

fn as_user(program: &Path, user: Option<u32>, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(folder);
    if let Some(id) = user {
        command.uid(id).gid(id);
    }
    command
}

pub struct Database<'a> {
    pub cluster: &'a Cluster,
    pub name: String,
}

impl Database<'_> {
    pub fn url(&self, role: &str) -> String {
        self.cluster.url(role, &self.name)
    }

    /// Runs SQL directly as `owner`. Returns rows as lines, with `|` between columns.
    pub fn sql(&self, sql: &str) -> String {
        self.cluster.sql("owner", &self.name, sql)
    }

    pub fn sql_as_superuser(&self, sql: &str) -> String {
        self.cluster.sql("postgres", &self.name, sql)
    }

    pub async fn connect(&self, role: &str) -> tokio_postgres::Client {
        connect(&self.url(role)).await.unwrap()
    }

    /// pg_dump's output with each table's rows sorted, and without comments or sequence
    /// positions. Then what each object depends on, which pg_dump does not show.
    pub fn dump(&self) -> String {
        let dump = run(Command::new(program("pg_dump")).arg(self.url("postgres")));
        let (mut lines, mut rows_start) = (Vec::new(), None);
        for line in dump.lines() {
            let noise = ["--", "\\restrict", "\\unrestrict", "SELECT pg_catalog.setval"];
            match rows_start {
                Some(start) if line == "\\." => {
                    lines[start..].sort_unstable();
                    rows_start = None;
                }
                None if line.is_empty() || noise.iter().any(|n| line.starts_with(n)) => continue,
                None if line.starts_with("COPY ") => rows_start = Some(lines.len() + 1),
                _ => {}
            }
            lines.push(line);
        }
        lines.join("\n") + "\n" + &self.sql_as_superuser(include_str!("dependencies.sql"))
    }
}

pub async fn connect(url: &str) -> Result<tokio_postgres::Client, tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}
