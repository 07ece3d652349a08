//! Where the password of a URL comes from. No error repeats a password, a command or its output.

use std::io;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::Mutex;

/// Well within the 15 minutes of an RDS IAM token.
const REUSED_FOR: Duration = Duration::from_secs(60);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(20);
/// Postgres's own limit.
const MAX_BYTES: u64 = 65_535;

#[derive(Clone)]
pub enum Source {
    None,
    Url(Vec<u8>),
    /// Read for each connection.
    File(PathBuf),
    /// For `sh -c`.
    Command(String),
}

/// Caches each command's last output. The lock makes concurrent logins share one run.
#[derive(Default)]
pub struct Outputs(DashMap<String, Arc<Mutex<Option<Output>>>>);

struct Output {
    at: Instant,
    password: Vec<u8>,
}

impl Source {
    pub async fn read(&self, outputs: &Outputs) -> io::Result<Option<Vec<u8>>> {
        let explain = |what: &str, error: io::Error| io::Error::other(format!("{what}: {error}"));
        Ok(Some(match self {
            Self::None => return Ok(None),
            Self::Url(password) => password.clone(),
            Self::File(path) => {
                let read = async { first_line(tokio::fs::File::open(path).await?).await };
                read.await.and_then(not_empty).map_err(|e| explain("password_file", e))?
            }
            Self::Command(command) => {
                let last = outputs.0.entry(command.clone()).or_default().clone();
                let mut last = last.lock().await;
                if let Some(output) = last.as_ref().filter(|last| last.at.elapsed() < REUSED_FOR) {
                    return Ok(Some(output.password.clone()));
                }
                let at = Instant::now();
                let password = run(command).await.map_err(|e| explain("password_command", e))?;
                *last = Some(Output { at, password: password.clone() });
                password
            }
        }))
    }

    /// Drops a command's cached output if it is older than `began`. Returns whether the password
    /// comes from a command.
    pub async fn expire(&self, outputs: &Outputs, began: Instant) -> bool {
        let Self::Command(command) = self else { return false };
        let last = outputs.0.entry(command.clone()).or_default().clone();
        last.lock().await.take_if(|output| output.at < began);
        true
    }
}

/// Kills a command's process group, unless the command has ended.
struct Running(Option<Pid>);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(group) = self.0 {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

async fn run(command: &str) -> io::Result<Vec<u8>> {
    let mut shell = tokio::process::Command::new("/bin/sh");
    shell.arg("-c").arg(command).process_group(0);
    shell.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"PGHOLD_") {
            shell.env_remove(name);
        }
    }
    let mut child = shell.spawn()?;
    let mut running = Running(child.id().and_then(|id| Pid::from_raw(id.cast_signed())));
    let stdout = child.stdout.take().ok_or_else(|| io::Error::other("it has no output"))?;
    let ended = async { Ok::<_, io::Error>((first_line(stdout).await?, child.wait().await?)) };
    let late = |_| io::Error::other(format!("it ran for over {COMMAND_TIMEOUT:?}"));
    let (password, status) = tokio::time::timeout(COMMAND_TIMEOUT, ended).await.map_err(late)??;
    running.0 = None;
    if !status.success() {
        return Err(io::Error::other(format!("it failed ({status}); run it by hand to see why")));
    }
    not_empty(password)
}

async fn first_line(source: impl AsyncRead + Unpin) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    if source.take(MAX_BYTES + 1).read_to_end(&mut text).await? as u64 > MAX_BYTES {
        return Err(io::Error::other("it gives more than 64 KiB"));
    }
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    Ok(text.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default().to_vec())
}

fn not_empty(password: Vec<u8>) -> io::Result<Vec<u8>> {
    match password.is_empty() || password.contains(&0) {
        true => Err(io::Error::other("its first line is empty, or has a NUL")),
        false => Ok(password),
    }
}
