//! A local program that is given a request on standard input, and answers by its exit code.
//!
//! Only two exit codes make a decision. Any other outcome leaves the request to the operators.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Mutex, broadcast};
use tokio::time::timeout;

use super::batching;
use super::config_table::ConfigTable;
use super::message::{Links, Message};
use super::workspace::{Changes, WorkspaceApprovals};
use crate::approval::{Operator, Verdict, view};
use crate::policy::document::Node;
use crate::store::{Approval, ApprovalId, Status};
use crate::text::printable;

const APPROVE: i32 = 0;
/// Not 1 or 2, with which shells and interpreters report their own failures.
const DENY: i32 = 10;

/// The variables needed to find programs and to reach a desktop. No others are passed on.
const ENVIRONMENT: [&str; 14] = [
    "PATH",
    "HOME",
    "USER",
    "LOGNAME",
    "TMPDIR",
    "TZ",
    "LANG",
    "LC_ALL",
    "LC_CTYPE",
    "DISPLAY",
    "WAYLAND_DISPLAY",
    "XAUTHORITY",
    "XDG_RUNTIME_DIR",
    "DBUS_SESSION_BUS_ADDRESS",
];

const QUEUE: usize = 1024;
/// What fits in a dialog.
const SUMMARY_LENGTH: usize = 1500;
/// The bytes that are kept of each output.
const MAX_OUTPUT: u64 = 1000;
/// How long output is awaited after the exit: a process left behind may hold the pipe open.
const LAST_OUTPUT: Duration = Duration::from_millis(250);

pub struct Command {
    program: PathBuf,
    arguments: Vec<String>,
    /// The operator name that its decisions are recorded under.
    name: String,
    timeout: Duration,
    concurrency: usize,
}

impl Command {
    pub fn read(table: &mut ConfigTable<'_>) -> Result<Self, String> {
        let fields = &mut table.fields;
        let (command, name) = (fields.get("command"), fields.read("name", Node::text)?);
        let seconds = fields.read("timeout_seconds", |node| node.integer(1, 86_400))?;
        let concurrency = fields.read("concurrency", |node| node.integer(1, 64))?;
        table.finish()?;
        let command = table.required("command", command)?;
        let words = command.each(Node::text)?;
        let (word, arguments) =
            words.split_first().ok_or_else(|| command.error("the list is empty"))?;
        let program = find_program(word, table.folder).ok_or_else(|| {
            command.error(
                "there is no such executable file; no shell is used, so give the program \
                 and its arguments as a list",
            )
        })?;
        let name = name.or(word.rsplit('/').next()).unwrap_or_default();
        Ok(Self {
            program,
            arguments: arguments.iter().map(|&argument| argument.into()).collect(),
            name: format!("command:{}", name.trim()),
            timeout: Duration::from_secs(seconds.unwrap_or(300)),
            concurrency: concurrency.unwrap_or(4) as usize,
        })
    }

    pub async fn run(self, workspace: &WorkspaceApprovals, mut changes: Changes) {
        let (queue, waiting) = broadcast::channel(QUEUE);
        let gather = async move {
            let question =
                |approval: &Approval| (approval.id.clone(), workspace.content_hash([approval]));
            let backlog: Vec<_> = workspace.backlog().await.iter().map(question).collect();
            backlog.iter().for_each(|asked| drop(queue.send(asked.clone())));
            while let Some(change) = batching::receive(&mut changes).await {
                let is_new =
                    [batching::REQUESTED, batching::MODIFIED].contains(&&*change.entry.event);
                let approval =
                    change.approval.as_ref().filter(|_| is_new && workspace.announces(&change));
                if let Some(asked) = approval.map(question).filter(|asked| !backlog.contains(asked))
                {
                    drop(queue.send(asked));
                }
            }
        };
        let waiting = Mutex::new(waiting);
        let workers = join_all((0..self.concurrency).map(|_| self.work(workspace, &waiting)));
        tokio::join!(gather, workers);
    }

    async fn work(
        &self,
        workspace: &WorkspaceApprovals,
        waiting: &Mutex<broadcast::Receiver<(ApprovalId, u64)>>,
    ) {
        loop {
            let Some((id, content_hash)) = batching::receive(&mut *waiting.lock().await).await
            else {
                return;
            };
            if let Err(problem) = self.ask(workspace, &id, content_hash).await {
                tracing::warn!("{} did not decide {id}: {problem}", self.name);
            }
        }
    }

    async fn ask(
        &self,
        workspace: &WorkspaceApprovals,
        id: &ApprovalId,
        content_hash: u64,
    ) -> Result<(), String> {
        let mut changes = workspace.approvals.changes();
        let Some(approval) = still_open(workspace, id, content_hash).await? else { return Ok(()) };
        let superseded = async {
            loop {
                let is_other = |a: &Approval| a.id != *id;
                match changes.recv().await {
                    Ok(change) if change.approval.as_ref().is_none_or(is_other) => {}
                    _ if still_open(workspace, id, content_hash).await?.is_some() => {}
                    _ => return Ok(()),
                }
            }
        };
        let input = input(workspace, &approval);
        let (status, output) = tokio::select! {
            outcome = superseded => return outcome,
            ran = timeout(self.timeout, self.execute(&input)) => match ran {
                Ok(ran) => ran.map_err(|e| format!("it could not be run: {e}"))?,
                Err(_) => return Err(format!("it was killed after {:?}", self.timeout)),
            },
        };
        let verdict = match status.code() {
            Some(APPROVE) => Verdict::Approve,
            Some(DENY) => Verdict::Deny,
            _ => return Err(format!("it ended with {status}")),
        };
        let Some(approval) = still_open(workspace, id, content_hash).await? else { return Ok(()) };
        let note = output.lines().map(str::trim).find(|line| !line.is_empty()).map(printable);
        let operator = Operator { name: &self.name, approver: None, note: note.as_deref() };
        workspace.decide(&approval, verdict, operator).await.map(drop).map_err(|e| e.to_string())
    }

    /// Runs the program, and returns its exit status and the start of its standard output. Dropping
    /// the future kills it.
    async fn execute(&self, input: &str) -> std::io::Result<(ExitStatus, String)> {
        let mut command = tokio::process::Command::new(&self.program);
        let kept = ENVIRONMENT.iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
        command.args(&self.arguments).env_clear().envs(kept);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut group = ProcessGroup(command.process_group(0).kill_on_drop(true).spawn()?);
        let child = &mut group.0;
        let (stdin, stdout, stderr) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (mut output, mut errors) = (Vec::new(), Vec::new());
        let status = {
            let write = async move {
                // It need not read its input.
                stdin?.write_all(input.as_bytes()).await.ok()
            };
            let mut pipes = std::pin::pin!(async {
                tokio::join!(
                    write,
                    keep_start(stdout, &mut output),
                    keep_start(stderr, &mut errors)
                )
            });
            tokio::select! {
                _ = &mut pipes => child.wait().await?,
                status = child.wait() => {
                    let _ = timeout(LAST_OUTPUT, pipes).await;
                    status?
                }
            }
        };
        if !errors.is_empty() {
            tracing::debug!("{} said: {}", self.name, printable(&String::from_utf8_lossy(&errors)));
        }
        Ok((status, String::from_utf8_lossy(&output).into()))
    }
}

/// The request, unless it has been decided or edited.
async fn still_open(
    workspace: &WorkspaceApprovals,
    id: &ApprovalId,
    content_hash: u64,
) -> Result<Option<Approval>, String> {
    let found = workspace.load(std::slice::from_ref(id)).await.map_err(|e| e.to_string())?.pop();
    Ok(found.filter(|found| {
        found.status == Status::Pending && workspace.content_hash([found]) == content_hash
    }))
}

fn input(workspace: &WorkspaceApprovals, approval: &Approval) -> String {
    let approval = workspace.approvals.redacted(approval);
    let message = Message::requests(
        workspace,
        std::slice::from_ref(&approval),
        SUMMARY_LENGTH,
        Links::Linked,
    );
    let mut input = json!(view::approval(&approval, false, Timestamp::now()));
    input["summary"] = json!({"text": message.text(), "whole": message.whole == [true]});
    input["link"] = json!(workspace.link(&approval.id));
    format!("{input}\n")
}

/// Reads to the end, so that the writer is never blocked.
async fn keep_start(pipe: Option<impl AsyncRead + Unpin>, start: &mut Vec<u8>) -> Option<u64> {
    let mut pipe = pipe?;
    (&mut pipe).take(MAX_OUTPUT).read_to_end(start).await.ok()?;
    tokio::io::copy(&mut pipe, &mut tokio::io::sink()).await.ok()
}

/// A child that leads a process group. Dropping it while it runs kills the whole group, since a
/// script's dialog is a separate process.
struct ProcessGroup(tokio::process::Child);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // The standard library cannot signal a group, and `kill` is sure to exist only in a shell.
        if let Some(leader) = self.0.id() {
            let mut kill = std::process::Command::new("/bin/sh");
            kill.arg("-c").arg(format!("kill -s KILL -- -{leader}")).env_clear();
            let _ = kill.stdin(Stdio::null()).stderr(Stdio::null()).status();
        }
    }
}

/// A relative path is resolved from `folder`; a bare name is looked up in `PATH`.
fn find_program(word: &str, folder: &Path) -> Option<PathBuf> {
    let folders = match word.contains('/') {
        true => vec![folder.to_owned()],
        false => std::env::split_paths(&std::env::var_os("PATH")?).collect(),
    };
    let runs = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    std::path::absolute(folders.iter().map(|folder| folder.join(word)).find(runs)?).ok()
}
