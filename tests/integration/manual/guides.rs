//! Follows the guides in order, on one database, as a reader would.
//!
//! In a `console` block, each line that starts with `$ ` is run by the shell, and the lines
//! below it must be in its output, in that order. There `...` stands for any text. A `toml`
//! block is saved under the name in its first line. Other blocks are not run: they build pghold.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::{in_repository, pages_in};
use crate::harness::{Output, eventually};
use crate::postgres;

// The example values in the guides, which a reader replaces with their own.
const UPSTREAM: &str = "postgres://user:password@host:5432/database";
const AGENT_URL: &str = "postgres://my-agent:pgh_5c1e...@127.0.0.1:6543/database";
const TOKEN: &str = "pgh_5c1e...";
const API: &str = "127.0.0.1:8080";
const CODE: &str = "K7M2QX";
const APPROVAL_ID: &str = "appr_4f9e...";
const SNAPSHOT_ID: &str = "snap_a3f9...";

/// A process that is killed on drop.
struct Background(Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The reader's shell, and the values that they have copied from its output.
struct Reader {
    server: Option<Background>,
    /// A command that was started with `&`.
    job: Option<Background>,
    home: tempfile::TempDir,
    /// The `export` and `unset` lines so far. Each command's new shell runs these first.
    exports: String,
    values: BTreeMap<&'static str, String>,
}

impl Reader {
    fn new(upstream: String) -> Self {
        let values = [(UPSTREAM, upstream), (API, "127.0.0.1:0".into())].into();
        let home = tempfile::tempdir().unwrap();
        Self { server: None, job: None, home, exports: String::new(), values }
    }

    fn with_real_values(&self, text: &str) -> String {
        // Reverse order puts AGENT_URL before TOKEN, which is a part of it.
        let values = self.values.iter().rev();
        values.fold(text.to_owned(), |text, (example, real)| text.replace(example, real))
    }

    fn shell(&self, command: &str) -> Command {
        let programs = [env!("CARGO_BIN_EXE_pghold").into(), postgres::program("psql")];
        let inherited = std::env::var_os("PATH").unwrap();
        let folders = programs.iter().filter_map(|p| p.parent()).map(Path::to_owned);
        let path = std::env::join_paths(folders.chain(std::env::split_paths(&inherited)));

        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!("{}{command}", self.exports)).current_dir(self.home.path());
        shell.env_clear().env("PATH", path.unwrap()).env("HOME", self.home.path());
        shell.env("PGHOLD_LISTEN", "127.0.0.1:0").env("PGHOLD_API", &self.values[API]);
        shell
    }

    /// Starts a command in the background, with its standard error in the file `log`.
    fn spawn(&self, command: &str) -> Background {
        let mut shell = self.shell(&format!("exec env {command} 2>>log"));
        Background(shell.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap())
    }

    /// Stops the last server, starts this one on free ports, and waits for its greeting.
    fn serve(&mut self, command: &str) {
        self.server = None;
        self.values.insert(API, "127.0.0.1:0".into());
        let mut server = self.spawn(command);
        let mut greeting = BufReader::new(server.0.stdout.as_mut().unwrap()).lines();
        let api = greeting.find_map(|line| Some(line.ok()?.split_once("http://")?.1.to_owned()));
        let log = || std::fs::read_to_string(self.home.path().join("log")).unwrap();
        let api = api.unwrap_or_else(|| panic!("pghold did not start: {}", log()));
        self.values.insert(API, api);
        self.server = Some(server);
    }

    fn pending_code(&self) -> Option<String> {
        let answer = Output::of(&mut self.shell("pghold pending --json")).json();
        answer["pending"][0]["code"].as_str().map(str::to_owned)
    }

    /// Notes the IDs and secrets that later commands need.
    fn copy_values(&mut self, command: &str, output: &str) {
        for word in output.split([' ', '\n', '=', ',', ')']) {
            let prefixes = [
                ("appr_", APPROVAL_ID),
                ("snap_", SNAPSHOT_ID),
                ("pgh_", TOKEN),
                ("postgres://my-agent:", AGENT_URL),
            ];
            if let Some((_, example)) = prefixes.iter().find(|(start, _)| word.starts_with(start)) {
                self.values.insert(example, word.to_owned());
            }
        }
        if command == "pghold pending" {
            self.values.insert(CODE, self.pending_code().expect("no request is pending"));
        }
        // A running server rereads its tokens every half second, which a person never notices.
        if command.starts_with("pghold token create") {
            let request = format!("curl -f -H 'Authorization: Bearer {TOKEN}' {API}/api/v1/whoami");
            let mut request = self.shell(&self.with_real_values(&request));
            eventually("the new token", || {
                (Output::of(&mut request).code == Some(0)).then_some(())
            });
        }
    }

    /// Runs one command, and gives what it printed and whether it succeeded.
    fn run(&mut self, command: &str) -> (String, bool) {
        if command.starts_with("export ") || command.starts_with("unset ") {
            self.exports += &format!("{command}\n");
        } else if command.starts_with("pghold serve") {
            self.serve(command);
        } else if let Some(command) = command.strip_suffix(" &") {
            self.job = Some(self.spawn(command));
            eventually("the statement to be held", || self.pending_code());
        } else if command == "wait" {
            let mut job = self.job.take().unwrap();
            let status = eventually("the job to end", || job.0.try_wait().unwrap());
            let output = std::io::read_to_string(job.0.stdout.take().unwrap()).unwrap();
            return (output, status.success());
        } else {
            let output = Output::of(&mut self.shell(command));
            return (format!("{}\n{}", output.stdout, output.stderr), output.code == Some(0));
        }
        (String::new(), true)
    }

    /// `step` is a command, and below it the output that the guide shows.
    fn follow(&mut self, step: &str) {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        let (output, succeeded) = self.run(&self.with_real_values(command));
        // `check` exits with 1 when it finds a statement that would not run.
        let should_fail = shown.starts_with("ERROR:") || command.contains("pghold check");
        assert_eq!(succeeded, !should_fail, "$ {command}\n{output}");

        self.copy_values(command, &output);
        let mut printed = output.lines();
        for line in self.with_real_values(shown).lines() {
            let is_printed = printed.any(|printed| line_matches(line, printed));
            assert!(is_printed, "$ {command}\ndid not print {line:?}, but:\n{output}");
        }
    }
}

/// Compares two lines, ignoring the width of spaces. In `pattern`, `...` matches any text.
fn line_matches(pattern: &str, line: &str) -> bool {
    let squeeze =
        |text: &str| format!("^{}$", text.split_whitespace().collect::<Vec<_>>().join(" "));
    let line = squeeze(line);
    let find = |from: usize, piece: &str| Some(from + line[from..].find(piece)? + piece.len());
    squeeze(pattern).split("...").try_fold(0, find).is_some()
}

#[test]
fn the_guides_work_as_typed() {
    let database = postgres::shared().database("");
    let before = database.dump();
    let mut reader = Reader::new(database.url("owner"));

    for guide in pages_in(&in_repository("docs/guides")) {
        let text = std::fs::read_to_string(&guide).unwrap();
        let mut steps = 0;
        for block in text.split("```").skip(1).step_by(2) {
            if let Some(session) = block.strip_prefix("console") {
                for step in session.trim_end().split("\n$ ").skip(1) {
                    reader.follow(step);
                    steps += 1;
                }
            } else if let Some(file) = block.strip_prefix("toml\n# ") {
                let (name, content) = file.split_once('\n').unwrap();
                let path = reader.home.path().join(name);
                std::fs::write(path, reader.with_real_values(content)).unwrap();
            }
        }
        assert!(steps > 0, "{} has no commands", guide.display());
    }
    assert_eq!(database.dump(), before, "the guides leave something in the reader's database");
}
