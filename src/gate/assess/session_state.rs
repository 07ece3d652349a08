//! Reads what a request needs from the agent's session: its bound values, its role and its options.

use super::message::AssessedMessage;
use crate::gate::connection::{Form, Message, Stop};
use crate::policy::HoldMode;
use crate::sql::Encoding;
use crate::store::Context;
use crate::upstream::{Bound, Parameter, Session, from_json};

/// The settings `pghold.token` and `pghold.mode`.
#[derive(Default)]
pub struct SessionOptions {
    pub tokens: Vec<String>,
    pub mode: Option<HoldMode>,
}

/// The bound values as UTF-8 text. Postgres converts the binary ones, so that the operator
/// can read them, and so that they match if the driver sends them in another format next time.
pub async fn parameters(
    session: &mut dyn Session,
    bound: &Bound,
    encoding: Encoding,
) -> Result<Vec<(u32, Option<Vec<u8>>)>, Stop> {
    let binary: Vec<_> =
        bound.parameters.iter().filter(|p| p.binary && p.value.is_some()).cloned().collect();
    let mut spelled = Vec::new().into_iter();
    if !binary.is_empty() {
        let rows: Vec<String> =
            (1..=binary.len()).map(|n| format!("(pg_catalog.concat(${n}))")).collect();
        // Under these settings, different values have different texts.
        session.batch(&["SET LOCAL extra_float_digits = 3", "SET LOCAL DateStyle = ISO"]).await?;
        let sql = format!("VALUES {}", rows.join(", "));
        spelled =
            session.query_bound(&sql, &Bound { parameters: binary }).await?.concat().into_iter();
    }
    let mut text = |parameter: &Parameter| {
        let value = parameter.value.as_ref()?;
        let decoded = match parameter.binary {
            true => spelled.next().flatten().unwrap_or_default(),
            false => encoding.decode(value).into_owned(),
        };
        // If decoding lost characters, the bytes are kept, so that different values still differ.
        let lossy = encoding != Encoding::UTF8 && decoded.contains(char::REPLACEMENT_CHARACTER);
        Some(if lossy { value.to_vec() } else { decoded.into_bytes() })
    };
    Ok(bound.parameters.iter().map(|parameter| (parameter.type_oid, text(parameter))).collect())
}

pub async fn context(session: &mut dyn Session, message: &Message) -> Result<Context, Stop> {
    let sql = "SELECT pg_catalog.json_build_array(CURRENT_USER, pg_catalog.current_schemas(false))";
    let mut rows = from_json(&session.query(sql, &[]).await?)?;
    let (role, schemas) = rows.pop().unwrap_or_default();
    let types = message.bound.parameters.iter().map(|parameter| parameter.type_oid);
    Ok(Context { role, schemas, types: (message.form == Form::Execute).then(|| types.collect()) })
}

/// Postgres keeps `pghold.token` and `pghold.mode` like any custom setting, so
/// SET LOCAL, RESET ALL, rollbacks and startup options all work on them.
pub async fn options(
    session: &mut dyn Session,
    assessed: &AssessedMessage<'_>,
) -> Result<SessionOptions, Stop> {
    let sql = "SELECT pg_catalog.current_setting('pghold.token', true), pg_catalog.current_setting('pghold.mode', true)";
    let stored = session.query(sql, &[]).await?.concat();
    let setting = |name, index: usize| assessed.setting(name).or(stored.get(index)?.as_deref());
    let tokens = setting("pghold.token", 0).unwrap_or("").split(',').map(str::trim);
    let mode = match setting("pghold.mode", 1).unwrap_or("").trim().to_lowercase().as_str() {
        "" => None,
        "wait" => Some(HoldMode::Wait),
        "error" => Some(HoldMode::Error),
        _ => return Err(Stop::postgres("22023", "pghold.mode must be 'wait' or 'error'")),
    };
    Ok(SessionOptions {
        tokens: tokens.filter(|token| !token.is_empty()).map(str::to_owned).collect(),
        mode,
    })
}
