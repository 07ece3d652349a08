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

type Parse<T, const FILES: usize> = Box<dyn Fn([(&str, &str); FILES]) -> Result<T, String> + Send>;

pub struct Watched<T, const FILES: usize = 1> {
    pub value: Arc<ArcSwap<T>>,
    source: Source<T, FILES>,
    loaded: Result<Vec<String>, String>,
}

struct Source<T, const FILES: usize> {
    paths: [PathBuf; FILES],
    /// The text to use if a file is missing. With `None`, a missing file is an error.
    if_absent: Option<&'static str>,
    parse: Parse<T, FILES>,
}

impl<T: Send + Sync + 'static> Watched<T> {
    /// `parse` is given the file's name and its text.
    pub fn load(
        path: PathBuf,
        if_absent: Option<&'static str>,
        parse: impl Fn(&str, &str) -> Result<T, String> + Send + 'static,
    ) -> Result<Self, String> {
        Self::load_together([path], if_absent, move |[(name, text)]| parse(name, text))
    }
}

impl<T: Send + Sync + 'static, const FILES: usize> Watched<T, FILES> {
    /// For files that make sense only together, as a certificate and its key do.
    pub fn load_together(
        paths: [PathBuf; FILES],
        if_absent: Option<&'static str>,
        parse: impl Fn([(&str, &str); FILES]) -> Result<T, String> + Send + 'static,
    ) -> Result<Self, String> {
        let source = Source { paths, if_absent, parse: Box::new(parse) };
        let texts = source.read()?;
        let value = Arc::new(ArcSwap::from_pointee(source.parse(&texts)?));
        Ok(Self { value, source, loaded: Ok(texts) })
    }

    /// Follows the files for the life of the process, on a thread of its own
    /// because a read can hang. `what` names the value in the log.
    pub fn follow(mut self, what: &'static str) -> Result<(), String> {
        // A pipe, as from `<(...)`, can be read only once.
        if self.source.paths.iter().any(|path| path.metadata().is_ok_and(|found| !found.is_file()))
        {
            return Ok(());
        }
        let follow = move || {
            let mut previous = self.loaded.clone();
            loop {
                std::thread::sleep(POLL);
                let current = self.source.read();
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
        match self.loaded.clone().and_then(|texts| self.source.parse(&texts)) {
            Ok(value) => {
                self.value.store(Arc::new(value));
                tracing::info!("reloaded the {what} from {}", self.source.names().join(" and "));
            }
            Err(problem) => tracing::error!("keeping the old {what}: {problem}"),
        }
    }
}

impl<T, const FILES: usize> Source<T, FILES> {
    fn names(&self) -> [String; FILES] {
        self.paths.each_ref().map(|path| path.display().to_string())
    }

    fn read(&self) -> Result<Vec<String>, String> {
        self.paths.iter().map(|path| read(path, self.if_absent)).collect()
    }

    fn parse(&self, texts: &[String]) -> Result<T, String> {
        let names = self.names();
        (self.parse)(std::array::from_fn(|at| (names[at].as_str(), texts[at].as_str())))
    }
}

pub fn read(path: &std::path::Path, if_absent: Option<&str>) -> Result<String, String> {
    match (if_absent, path.metadata()) {
        (Some(text), Err(error)) if error.kind() == ErrorKind::NotFound => Ok(text.to_owned()),
        _ => text::read_file(path),
    }
}
