//! Keeps a value in step with its file. A bad edit leaves the old value in force.
//!
//! The file's bytes are polled. Unlike change notices and timestamps, that
//! survives renames, swapped symlinks and network filesystems.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use crate::text;

const POLL: Duration = Duration::from_millis(150);
/// A change is in force this long after it was saved.
pub const DELAY: Duration = POLL.saturating_mul(3);

type Parse<T> = Box<dyn Fn(&str, &str) -> Result<T, String> + Send>;

pub struct Watched<T> {
    pub value: Arc<ArcSwap<T>>,
    path: PathBuf,
    /// The text that a missing file stands for, if it may be missing.
    if_absent: Option<&'static str>,
    parse: Parse<T>,
    loaded: Result<String, String>,
}

impl<T: Send + Sync + 'static> Watched<T> {
    /// `parse` is given the file's name and its text.
    pub fn load(
        path: PathBuf,
        if_absent: Option<&'static str>,
        parse: impl Fn(&str, &str) -> Result<T, String> + Send + 'static,
    ) -> Result<Self, String> {
        let text = read(&path, if_absent)?;
        let value = Arc::new(ArcSwap::from_pointee(parse(&path.display().to_string(), &text)?));
        Ok(Self { value, path, if_absent, parse: Box::new(parse), loaded: Ok(text) })
    }

    /// Follows the file for the life of the process, on a thread of its own
    /// because a read can hang. `what` names it in the log.
    pub fn follow(mut self, what: &'static str) -> Result<(), String> {
        // A pipe, as from `<(...)`, can be read only once.
        if self.path.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(());
        }
        let follow = move || {
            let mut previous = self.loaded.clone();
            loop {
                std::thread::sleep(POLL);
                let current = read(&self.path, self.if_absent);
                // A file that reads the same twice is not in the middle of being saved.
                if current != self.loaded && current == previous {
                    self.loaded = current.clone();
                    self.reload(what);
                }
                previous = current;
            }
        };
        let spawned = std::thread::Builder::new().name(format!("reload-{what}")).spawn(follow);
        spawned.map(drop).map_err(|e| format!("cannot watch the {what} file: {e}"))
    }

    fn reload(&self, what: &str) {
        let name = self.path.display().to_string();
        match self.loaded.clone().and_then(|text| (self.parse)(&name, &text)) {
            Ok(value) => {
                self.value.store(Arc::new(value));
                tracing::info!("reloaded the {what} from {name}");
            }
            Err(problem) => tracing::error!("keeping the old {what}: {problem}"),
        }
    }
}

pub fn read(path: &std::path::Path, if_absent: Option<&str>) -> Result<String, String> {
    match (if_absent, path.metadata()) {
        (Some(text), Err(error)) if error.kind() == ErrorKind::NotFound => Ok(text.to_owned()),
        _ => text::read_file(path),
    }
}
