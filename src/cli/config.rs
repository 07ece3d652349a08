//! Where a setting comes from: its flag, else its variable, else the `--config`
//! file, else its default.
//!
//! The file's keys are the flags of `serve`. Their values become the defaults
//! of every flag, in any command, that reads the same variable. Its `notify`
//! tables are left to `serve`, so that no other command needs their secrets.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, Command};

use super::values::is_url;
use crate::policy::document::{Content, Node};
use crate::upstream::Upstream;
use crate::{notify, policy, text};

pub const VARIABLE: &str = "PGHOLD_CONFIG";

/// Read once, since it may be a pipe.
pub struct File {
    pub path: PathBuf,
    pub text: String,
}

impl File {
    /// The one that `arguments` or the variable name.
    pub fn named(arguments: &[OsString]) -> Result<Option<Self>, String> {
        named_file(arguments)
            .map(|path| Ok(Self { text: text::read_file(&path)?, path }))
            .transpose()
    }
}

/// The user's folder for application data, so that commands find it from anywhere.
pub fn default_data_dir() -> PathBuf {
    let xdg = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|p| p.is_absolute());
    let under_home =
        if cfg!(target_os = "macos") { "Library/Application Support" } else { ".local/share" };
    let base = xdg.or_else(|| Some(std::env::home_dir()?.join(under_home)));
    base.map_or_else(|| ".pghold".into(), |base| base.join("pghold"))
}

/// Gives every flag its variable, and its default from the file.
pub fn apply(command: Command, file: Option<&File>) -> Result<Command, String> {
    let command = each_flag(command, &with_variable);
    let settings = match (file, command.find_subcommand("serve")) {
        (Some(file), Some(serve)) => read(file, serve)?,
        _ => Vec::new(),
    };
    Ok(each_flag(command, &|flag| {
        let setting = settings.iter().find(|(variable, _)| flag.get_env() == Some(variable));
        let flag = match setting {
            Some((_, values)) => flag.default_values(values).hide_default_value(true),
            None => flag,
        };
        // Templates and compose files leave an unset variable empty.
        let empty = flag.get_env().and_then(std::env::var_os).is_some_and(|value| value.is_empty());
        if empty { flag.env(None) } else { flag }
    }))
}

fn each_flag(command: Command, change: &dyn Fn(Arg) -> Arg) -> Command {
    command
        .mut_args(|arg| if arg.get_long().is_some() { change(arg) } else { arg })
        .mut_subcommands(|subcommand| each_flag(subcommand, change))
}

fn with_variable(flag: Arg) -> Arg {
    let flag = match flag.get_action() {
        ArgAction::SetTrue => flag.value_parser(BoolishValueParser::new()),
        _ => flag,
    };
    match flag.get_env() {
        Some(_) => flag,
        None => {
            let variable = format!("PGHOLD_{}", key(&flag).to_uppercase());
            flag.env(variable)
        }
    }
    .hide_env_values(true)
}

fn key(flag: &Arg) -> String {
    flag.get_long().unwrap_or_default().replace('-', "_")
}

/// Looked for by hand, as the file must be read before the flags are.
fn named_file(arguments: &[OsString]) -> Option<PathBuf> {
    let mut flags = arguments.iter().take_while(|argument| *argument != "--");
    while let Some(flag) = flags.next() {
        match flag.to_str() {
            Some("--config") => return flags.next().map(PathBuf::from),
            Some(flag) if flag.starts_with("--config=") => {
                return flag.split_once('=').map(|(_, file)| file.into());
            }
            _ => {}
        }
    }
    std::env::var_os(VARIABLE).filter(|file| !file.is_empty()).map(PathBuf::from)
}

/// The file's values, by their flag's variable.
fn read(file: &File, serve: &Command) -> Result<Vec<(OsString, Vec<OsString>)>, String> {
    let name = file.path.display().to_string();
    let document = Node::parse(&name, &file.text, Content::Public)?;
    let flags: Vec<(String, &Arg)> = serve.get_arguments().map(|flag| (key(flag), flag)).collect();
    let folder = file.path.parent().unwrap_or(Path::new(""));
    let mut fields = document.fields()?;
    let mut settings = Vec::new();
    for (key, flag) in &flags {
        let values = fields.read(key, |node| match flag.get_action() {
            ArgAction::Append if node.items().is_empty() => Err(node.error("the list is empty")),
            ArgAction::Append => node.each(|item| value(item, flag, folder)),
            _ => Ok(vec![value(node, flag, folder)?]),
        })?;
        settings.extend(flag.get_env().map(OsString::from).zip(values));
    }
    fields.get(notify::KEY);
    fields.finish()?;
    Ok(settings)
}

/// Checks a value here, where an error can give its place.
fn value(node: &Node, flag: &Arg, folder: &Path) -> Result<OsString, String> {
    let kind = flag.get_value_names().and_then(|names| names.first()).map(|name| name.as_str());
    let text = match kind {
        _ if !flag.get_action().takes_values() => return Ok(node.boolean()?.to_string().into()),
        Some("BOOL") => node.boolean()?.to_string(),
        Some("N") => node.integer(0, u32::MAX.into())?.to_string(),
        Some("SIZE") if node.text().is_err() => node.integer(1, 1 << 53)?.to_string(),
        _ => node.text()?.to_owned(),
    };
    match kind {
        Some("URL") => drop(Upstream::parse(&text).map_err(|cause| node.error(cause))?),
        Some("POLICY") if policy::built_in(Path::new(&text)).is_some() => {}
        Some("PLACE") if is_url(&text) => {}
        Some("FILE" | "DIR" | "PLACE" | "POLICY") => return Ok(folder.join(text).into()),
        _ => {
            let alone = Arg::new("value").value_parser(flag.get_value_parser().clone());
            let parsed = Command::new("").arg(alone).try_get_matches_from(["", "--", &text]);
            parsed.map_err(|error| match std::error::Error::source(&error) {
                Some(cause) => node.error(cause),
                None => node.error(error.kind()),
            })?;
        }
    }
    Ok(text.into())
}
