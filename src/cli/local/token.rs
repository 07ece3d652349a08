//! `pghold token`: edits the tokens file, which a running server follows.
//!
//! A new token is printed once. The file gets only its hash and its verifier.

use std::path::PathBuf;
use std::process::ExitCode;

use comfy_table::{Table, presets};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::cli::data_dir::{self, Serving};
use crate::cli::print::print;
use crate::cli::serve::reload;
use crate::cli::serve::tokens::{NO_TOKENS, parse};
use crate::cli::{config, serve};
use crate::policy::{self, Identity, SCOPES, Scope, Tokens, document};
use crate::text::{printable, shell_word};
use crate::upstream::Upstream;

const URL_PART: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token and print it, once
    Create(Create),
    /// List the tokens, without their secrets
    List(Common),
    /// Remove a token
    Revoke {
        name: String,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
pub struct Create {
    /// For an agent, its ID and its user name
    #[arg(value_parser = name)]
    name: String,
    /// What it may do; may be repeated
    #[arg(long, default_value = "query:execute", value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = SCOPES.map(|(name, _)| name))]
    scope: Vec<String>,
    /// The workspace whose requests it makes or sees [default: default]
    #[arg(long, value_name = "NAME", value_parser = name)]
    workspace: Option<String>,
    /// A Postgres URL with a narrower role, for this agent's connections
    #[arg(long, env = "PGHOLD_TOKEN_UPSTREAM", value_name = "URL")]
    upstream: Option<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
#[group(id = "token_file")]
pub struct Common {
    /// The tokens file [default: tokens.json in the data folder]
    #[arg(long, value_name = "FILE")]
    tokens: Option<PathBuf>,
    /// The gateway's data folder
    #[arg(long, value_name = "DIR", default_value_os_t = config::default_data_dir())]
    data_dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    let output = match command {
        Command::Create(args) => create(&args),
        Command::List(common) => list(&common),
        Command::Revoke { name, common } => revoke(&name, &common),
    };
    print(&output.map_err(anyhow::Error::msg)?).map(|()| ExitCode::SUCCESS)
}

fn create(args: &Create) -> Result<String, String> {
    let Create { name, common, .. } = args;
    let token = data_dir::new_token()?;
    let mut entry = json!({
        "name": name,
        "scopes": args.scope,
        "hash": policy::token_hash(&token),
        "scram": policy::scram_verifier(&token),
    });
    if let Some(workspace) = &args.workspace {
        entry["workspace"] = json!(workspace);
    }
    if let Some(url) = &args.upstream {
        Upstream::parse(url).map_err(|cause| format!("--upstream: {cause}"))?;
        entry["upstream"] = json!(url);
    }
    let tokens = common.edit(|entries| {
        if entries.iter().any(|entry| entry["name"] == *name) {
            return Err(format!("there is a token named {name} already; revoke it first"));
        }
        entries.push(entry);
        Ok(())
    })?;
    let identity = tokens.by_name(name).ok_or("the token was not saved")?;
    let serving = Serving::read(&common.data_dir);
    let url = identity.allows(Scope::QueryExecute).then(|| url(name, &token, serving.as_ref()));
    if common.json {
        let mut described = describe(&identity);
        described["token"] = json!(token);
        described["url"] = json!(url);
        return Ok(format!("{described:#}"));
    }
    let usage = match url {
        Some(url) => format!("Give the agent this database URL:\n  {url}"),
        None => "Set it as PGHOLD_TOKEN, or send it as \"Authorization: Bearer TOKEN\".".into(),
    };
    Ok(format!("The token of {name}, which will not be shown again:\n  {token}\n{usage}"))
}

fn list(common: &Common) -> Result<String, String> {
    let tokens = parse(&common.name(), &common.read(common.tokens.is_none())?)?;
    let identities = tokens.identities();
    if common.json {
        let described: Vec<Value> = identities.iter().map(|identity| describe(identity)).collect();
        return Ok(format!("{:#}", json!({"tokens": described})));
    }
    if identities.is_empty() {
        return Ok(format!(
            "{} has no tokens; `pghold token create NAME` makes one.",
            common.name()
        ));
    }
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(["NAME", "WORKSPACE", "SCOPES"]);
    for identity in identities {
        table.add_row([&identity.name, &identity.workspace, &identity.scope_names().join(", ")]);
    }
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    Ok(table.trim_fmt())
}

fn revoke(name: &str, common: &Common) -> Result<String, String> {
    common.edit(|entries| {
        let found = entries.iter().position(|entry| entry["name"] == *name);
        let missing = || format!("{} has no token named {}", common.name(), printable(name));
        entries.remove(found.ok_or_else(missing)?);
        Ok(())
    })?;
    Ok(if common.json { json!({"revoked": name}).to_string() } else { format!("Revoked {name}.") })
}

impl Common {
    fn path(&self) -> PathBuf {
        self.tokens.clone().unwrap_or_else(|| self.data_dir.join(data_dir::TOKENS))
    }

    fn name(&self) -> String {
        self.path().display().to_string()
    }

    fn read(&self, may_be_absent: bool) -> Result<String, String> {
        reload::read(&self.path(), may_be_absent.then_some(NO_TOKENS))
    }

    /// Changes the file's entries, and returns once a running server has them.
    fn edit(
        &self,
        change: impl FnOnce(&mut Vec<Value>) -> Result<(), String>,
    ) -> Result<Tokens, String> {
        let (path, name) = (self.path(), self.name());
        let serving = Serving::read(&self.data_dir);
        if self.tokens.is_none() {
            let here = self.data_dir.canonicalize().ok();
            let is_here = |file: &PathBuf| {
                file.ends_with(data_dir::TOKENS)
                    && file.parent().and_then(|folder| folder.canonicalize().ok()) == here
            };
            if let Some(other) = serving.as_ref().map(|s| &s.tokens).filter(|file| !is_here(file)) {
                let other = shell_word(&other.to_string_lossy());
                return Err(format!(
                    "the gateway reads its tokens elsewhere; add --tokens {other}"
                ));
            }
            data_dir::create(&self.data_dir)?;
        }
        let lock = data_dir::lock(&path)?;
        let text = self.read(true)?;
        if document::is_toml(&name, &text) {
            return Err(format!("{name}: `pghold token` edits only JSON; edit this file by hand"));
        }
        parse(&name, &text)?;
        let file: Value = serde_json::from_str(&text).map_err(|e| format!("{name}: {e}"))?;
        let mut entries = match &file["tokens"] {
            Value::Array(entries) => entries.clone(),
            only => vec![only.clone()],
        };
        change(&mut entries)?;
        let text = format!("{:#}\n", json!({"tokens": entries}));
        let tokens = parse(&name, &text)?;
        data_dir::replace(&path, &text)?;
        drop(lock);
        if serving.is_some() {
            std::thread::sleep(reload::DELAY);
        }
        Ok(tokens)
    }
}

fn describe(identity: &Identity) -> Value {
    json!({"name": identity.name, "workspace": identity.workspace, "scopes": identity.scope_names()})
}

fn url(name: &str, token: &str, serving: Option<&Serving>) -> String {
    let encode = |part| utf8_percent_encode(part, URL_PART);
    let addresses = serving.map_or(&[][..], |serving| &serving.listen);
    let socket = addresses.iter().find_map(|address| address.rsplit_once("/.s.PGSQL."));
    let address = match (addresses.iter().find(|address| !address.contains('/')), socket) {
        (Some(tcp), _) => tcp.replace("[::]:", "[::1]:"),
        (None, Some((folder, port))) => format!("{}:{port}", encode(folder)),
        (None, None) => serve::DEFAULT_LISTEN.to_owned(),
    };
    let address = match address.strip_prefix("0.0.0.0:") {
        Some(port) => format!("127.0.0.1:{port}"),
        None => address,
    };
    let database = serving.map_or("DATABASE", |serving| &serving.database);
    format!("postgres://{}:{token}@{address}/{}", encode(name), encode(database))
}

fn name(text: &str) -> Result<String, String> {
    policy::check_name(text).map(|()| text.to_owned())
}
