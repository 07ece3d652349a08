//! A bar for a call that may take long. Only a terminal gets one.

use std::io::IsTerminal;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use super::output::render::word;
use crate::cli::client::{Answer, Call, Connection, path_segment};

const TEMPLATE: &str = "{spinner} {msg:9} [{bar:30}] {human_pos}/{human_len} rows, {elapsed}";
const POLL_SECONDS: &str = "0.25";

pub fn follow(connection: &Connection, path: &str, mut body: Value) -> Result<Answer, String> {
    if !std::io::stderr().is_terminal() {
        return connection.send(Call::Post(path, body));
    }
    body["background"] = true.into();
    let started = match connection.send(Call::Post(path, body))? {
        Ok(started) => started,
        refused => return Ok(refused),
    };
    let id = path_segment(started["operation"]["id"].as_str().unwrap_or_default())?;
    let style = ProgressStyle::with_template(TEMPLATE).map_err(|e| e.to_string())?;
    let bar = ProgressBar::no_length().with_style(style.progress_chars("=> "));
    let answer = poll(connection, &format!("/api/v1/operations/{id}"), &bar);
    bar.finish_and_clear();
    answer
}

fn poll(connection: &Connection, path: &str, bar: &ProgressBar) -> Result<Answer, String> {
    loop {
        let operation =
            match connection.send(Call::Get(path, &[("wait", Some(POLL_SECONDS.into()))]))? {
                Ok(mut answer) => answer["operation"].take(),
                refused => return Ok(refused),
            };
        match operation["state"].as_str() {
            Some("running") => {}
            Some("done") => return Ok(Ok(operation["result"].clone())),
            _ => return Ok(Err(operation["result"].clone())),
        }
        let progress = &operation["progress"];
        bar.set_message(word(&progress["phase"]));
        bar.update(|state| {
            state.set_len(progress["rows_total"].as_u64().unwrap_or(0));
            state.set_pos(progress["rows_done"].as_u64().unwrap_or(0));
        });
    }
}
