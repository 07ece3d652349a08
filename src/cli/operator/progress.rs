//! A progress bar for a long-running call, shown only on a terminal.

use std::io::IsTerminal;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;

use super::output::render::json_name;
use crate::api::types::operations::{OneOperation, OperationView};
use crate::api::{ApiError, Wait};
use crate::cli::client::{Answer, Call, Connection};

const TEMPLATE: &str = "{spinner} {msg:9} [{bar:30}] {human_pos}/{human_len} rows, {elapsed}";
const POLL_SECONDS: f64 = 0.25;

/// Makes a call and waits for its result. `call` is given the `background` field of its body.
pub fn follow(connection: &Connection, call: impl FnOnce(Option<bool>) -> Call) -> Result<Answer> {
    if !std::io::stderr().is_terminal() {
        return connection.send(call(None));
    }
    let started = connection.send(call(Some(true)))?;
    if started.error.is_some() {
        return Ok(started);
    }
    let path = format!("/api/v1/operations/{}", operation(&started)?.id);
    let style = ProgressStyle::with_template(TEMPLATE)?;
    let bar = ProgressBar::no_length().with_style(style.progress_chars("=> "));
    let answer = poll(connection, &path, &bar);
    bar.finish_and_clear();
    answer
}

fn poll(connection: &Connection, path: &str, bar: &ProgressBar) -> Result<Answer> {
    loop {
        let answer = connection.send(Call::query(path, Wait { wait: Some(POLL_SECONDS) }))?;
        if answer.error.is_some() {
            return Ok(answer);
        }
        let OperationView { state, progress, result: json, .. } = operation(&answer)?;
        match state.as_str() {
            "running" => {}
            "done" => return Ok(Answer { json, error: None }),
            _ => return Ok(Answer { error: Some(ApiError::deserialize(&json)?), json }),
        }
        bar.set_message(json_name(progress.phase));
        bar.update(|state| {
            state.set_len(progress.rows_total);
            state.set_pos(progress.rows_done);
        });
    }
}

fn operation(answer: &Answer) -> Result<OperationView> {
    Ok(serde_json::from_value(answer.parse::<OneOperation>()?.operation)?)
}
