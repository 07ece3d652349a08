//! The files that commands share through the data folder. Each is private to
//! its owner, and is replaced whole or not at all.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{policy, text};

pub const OPERATOR_TOKEN: &str = "operator-token";
pub const TOKENS: &str = "tokens.json";
pub const SNAPSHOTS: &str = "snapshots";
pub const SERVER_ID: &str = "server-id";
const SERVING: &str = "serving.json";

/// The settings of the last `serve` on this folder. `token create` builds a URL from them.
#[derive(Serialize, Deserialize)]
pub struct Serving {
    pub format: u32,
    pub listen: Vec<String>,
    pub database: String,
    pub tokens: PathBuf,
}

impl Serving {
    pub const FORMAT: u32 = 1;

    pub fn read(folder: &Path) -> Option<Self> {
        let serving: Self =
            serde_json::from_slice(&std::fs::read(folder.join(SERVING)).ok()?).ok()?;
        (serving.format == Self::FORMAT).then_some(serving)
    }

    pub fn write(&self, folder: &Path) -> Result<(), String> {
        replace(&folder.join(SERVING), &serde_json::to_string(self).map_err(|e| e.to_string())?)
    }
}

pub fn create(folder: &Path) -> Result<(), String> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|e| at(folder, e))
}

/// Reads the operator's token, making it on first use.
pub fn operator_token(folder: &Path) -> Result<String, String> {
    let path = folder.join(OPERATOR_TOKEN);
    if !path.try_exists().map_err(|e| at(&path, e))? {
        replace(&path, &format!("{}\n", new_token()?))?;
    }
    let token = text::read_file(&path)?.trim().to_owned();
    if token.is_empty() || policy::check_word(&token).is_err() {
        return Err(at(&path, "expected one token; delete the file, and pghold makes a new one"));
    }
    Ok(token)
}

/// Reads the name under which this folder's server stores snapshots, making it on first use.
pub fn server_id(folder: &Path) -> Result<String, String> {
    let path = folder.join(SERVER_ID);
    if !path.try_exists().map_err(|e| at(&path, e))? {
        replace(&path, &format!("{}\n", hex::encode(&random()?[..6])))?;
    }
    let id = text::read_file(&path)?.trim().to_owned();
    if id.is_empty() || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(at(&path, "expected the hex digits that follow rows- among the snapshots"));
    }
    Ok(id)
}

/// Needs no quoting in a URL or a shell, and has a prefix for secret scanners to find.
pub fn new_token() -> Result<String, String> {
    Ok(format!("pgh_{}", hex::encode(&random()?[..24])))
}

fn random() -> Result<[u8; 32], &'static str> {
    let random = ring::rand::generate(&ring::rand::SystemRandom::new());
    random.map(|bytes| bytes.expose()).map_err(|_| "the system has no source of random numbers")
}

/// A new file gets mode 0600. One that exists keeps its owner and mode, so that
/// a server under another account can still read it.
pub fn replace(path: &Path, content: &str) -> Result<(), String> {
    let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let mut draft = target.clone().into_os_string();
    draft.push(".new");
    let write = || {
        let _ = std::fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        if let Ok(old) = target.metadata() {
            fchown(&file, Some(old.uid()), Some(old.gid()))?;
            file.set_permissions(old.permissions())?;
        }
        file.write_all(content.as_bytes())?;
        file.sync_all()?;
        std::fs::rename(&draft, &target)?;
        File::open(folder_of(&target))?.sync_all()
    };
    write().map_err(|error| {
        let _ = std::fs::remove_file(&draft);
        at(path, error)
    })
}

/// Keeps other editors of `path` waiting until it is dropped. The lock is on
/// the folder, since the file itself gets replaced.
pub fn lock(path: &Path) -> Result<File, String> {
    let folder = File::open(folder_of(path)).map_err(|e| at(path, e))?;
    folder.lock().map_err(|e| at(path, e))?;
    Ok(folder)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn at(path: &Path, problem: impl std::fmt::Display) -> String {
    format!("{}: {problem}", path.display())
}
