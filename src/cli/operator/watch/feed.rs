//! Follows the gateway's events, and reconnects.
//!
//! An event only says that something changed. The queue itself is loaded afresh, so it is right
//! whatever was missed.

use std::time::Duration;

use anyhow::{Result, anyhow};
use reqwest::Response;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::api::types::admin::Whoami;
use crate::api::types::approvals::Pending;
use crate::api::types::events::Event;
use crate::approval::view::ApprovalView;
use crate::cli::client::{Answer, Call, Client, cause};
use crate::cli::operator::output::render;
use crate::store::Status;

/// The gateway sends a comment every 15 seconds.
const SILENCE: Duration = Duration::from_secs(40);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(5);

/// The pending requests, oldest first, and the answer of `whoami`.
pub struct Loaded {
    pub pending: Vec<ApprovalView>,
    pub me: Whoami,
}

pub enum Update {
    Loaded(Loaded),
    /// A request is no longer pending.
    Ended(Box<ApprovalView>),
    Alert(String),
    /// The connection is lost, until the next `Loaded`.
    Lost(String),
}

enum Failure {
    /// The token is no good, and trying again would not help.
    Refused(String),
    Lost(String),
}

pub struct Feed(mpsc::Receiver<Result<Update>>);

impl Feed {
    /// Only this first connection is not retried: a wrong address should be said at once.
    pub async fn start(client: Client) -> Result<(Self, Loaded)> {
        let connected = connect(&client).await;
        let (events, first) =
            connected.map_err(|(Failure::Refused(e) | Failure::Lost(e))| anyhow!(e))?;
        let (sender, receiver) = mpsc::channel(16);
        tokio::spawn(async move {
            let problem = follow(&client, events, &sender).await;
            let _ = sender.send(Err(anyhow!(problem))).await;
        });
        Ok((Self(receiver), first))
    }

    pub async fn next(&mut self) -> Result<Update> {
        self.0.recv().await.unwrap_or_else(|| Err(anyhow!("the event feed stopped")))
    }
}

type Sender = mpsc::Sender<Result<Update>>;

async fn publish(sender: &Sender, update: Update) {
    // The receiver is dropped only when the program ends.
    let _ = sender.send(Ok(update)).await;
}

/// Returns only when the gateway refuses the token.
async fn follow(client: &Client, mut events: Events, sender: &Sender) -> String {
    loop {
        let Err(mut failure) = relay(client, &mut events, sender).await else { continue };
        let mut pause = FIRST_RETRY;
        events = loop {
            match failure {
                Failure::Refused(problem) => return problem,
                Failure::Lost(problem) => {
                    let what_happened = problem.lines().next().unwrap_or_default();
                    publish(sender, Update::Lost(render::one_line(what_happened))).await;
                }
            }
            sleep(pause).await;
            pause = LAST_RETRY.min(pause * 2);
            match connect(client).await {
                Ok((events, loaded)) => {
                    publish(sender, Update::Loaded(loaded)).await;
                    break events;
                }
                Err(again) => failure = again,
            }
        };
    }
}

/// Forwards the next events. A burst of them reloads the queue only once.
async fn relay(client: &Client, events: &mut Events, sender: &Sender) -> Result<(), Failure> {
    let mut changed = false;
    for (name, data) in with_timeout(events.next()).await? {
        let event = Event::deserialize(data).ok();
        let (approval, note) = event.map_or((None, None), |event| (event.approval, event.note));
        match name.split_once('.') {
            Some(("approval", _)) if !approval.as_ref().is_some_and(|found| found.automatic) => {
                changed = true;
                if let Some(ended) = approval.filter(|found| found.status != Status::Pending) {
                    publish(sender, Update::Ended(Box::new(ended))).await;
                }
            }
            Some(("gateway", _)) => changed = true,
            Some(("alert", "raised")) => {
                publish(sender, Update::Alert(render::or_blank(note))).await
            }
            _ => {}
        }
    }
    if changed {
        publish(sender, Update::Loaded(with_timeout(load(client)).await?)).await;
    }
    Ok(())
}

async fn connect(client: &Client) -> Result<(Events, Loaded), Failure> {
    with_timeout(async {
        let response = client.open(Call::get("/api/v1/events")).await.map_err(lost)?;
        let kind = response.headers().get(reqwest::header::CONTENT_TYPE);
        if !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) {
            accepted::<IgnoredAny>(client.read(response).await)?;
            return Err(Failure::Lost("the answer is not a stream of events; check --api".into()));
        }
        let mut events = Events { response, parser: Parser::default() };
        // From `connected` on nothing is missed, so the queue is loaded after it.
        while events.next().await?.is_empty() {}
        Ok((events, load(client).await?))
    })
    .await
}

async fn load(client: &Client) -> Result<Loaded, Failure> {
    let me = accepted(client.send(Call::get("/api/v1/whoami")).await)?;
    let Pending { pending } = accepted(client.send(Call::get("/pending")).await)?;
    Ok(Loaded { pending, me })
}

fn accepted<T: DeserializeOwned>(answer: Result<Answer>) -> Result<T, Failure> {
    let answer = answer.map_err(lost)?;
    let Some(error) = &answer.error else { return answer.parse().map_err(lost) };
    Err(match error.error.as_str() {
        "unauthorized" | "forbidden" => Failure::Refused(render::error(error)),
        _ => Failure::Lost(render::one_line(&error.message)),
    })
}

fn lost(error: anyhow::Error) -> Failure {
    Failure::Lost(format!("{error:#}"))
}

async fn with_timeout<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let silent = |_| Err(Failure::Lost("the gateway has stopped answering".into()));
    timeout(SILENCE, work).await.unwrap_or_else(silent)
}

struct Events {
    response: Response,
    parser: Parser,
}

impl Events {
    /// The events that the next bytes complete, which may be none.
    async fn next(&mut self) -> Result<Vec<(String, Value)>, Failure> {
        match self.response.chunk().await {
            Ok(Some(bytes)) => Ok(self.parser.push(&bytes)),
            Ok(None) => Err(Failure::Lost("the gateway ended the stream".into())),
            Err(error) => Err(Failure::Lost(cause(&error))),
        }
    }
}

/// Server-sent events, as names with JSON data.
#[derive(Default)]
pub struct Parser {
    line: Vec<u8>,
    name: String,
    data: String,
}

impl Parser {
    pub fn push(&mut self, bytes: &[u8]) -> Vec<(String, Value)> {
        let mut events = Vec::new();
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(piece);
            if !piece.ends_with(b"\n") {
                continue;
            }
            let line = std::mem::take(&mut self.line);
            let line = String::from_utf8_lossy(&line);
            match line.split_once(':') {
                Some(("event", name)) => self.name = name.trim().to_owned(),
                Some(("data", data)) => self.data += data,
                None if line.trim().is_empty() && !self.name.is_empty() => {
                    let data = serde_json::from_str(&std::mem::take(&mut self.data)).ok();
                    let data = data.filter(Value::is_object).unwrap_or_default();
                    events.push((std::mem::take(&mut self.name), data));
                }
                _ => {}
            }
        }
        events
    }
}
