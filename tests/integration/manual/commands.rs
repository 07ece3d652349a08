//! Generates docs/commands.md from the `--help` of every command.

use super::{assert_generated, code_list};
use crate::harness::{Output, pghold};

/// A flag that this many commands describe alike is listed once, at the top of the page.
const SHARED_BY: usize = 5;

/// An argument, a flag or a subcommand, as `--help` lists it.
#[derive(Clone, PartialEq)]
struct Entry {
    /// The heading above it, such as `Options`.
    section: String,
    /// For example `--listen <ADDRESS>`.
    name: String,
    description: String,
}

impl Entry {
    fn flag(&self) -> &str {
        self.name.split(' ').next().unwrap()
    }

    /// Turns clap's `[label: value]` notes into sentences. A variable is left out if its name
    /// follows from the flag's.
    fn list_item(&self) -> String {
        let usual_variable = format!("PGHOLD{}", self.flag()[1..].replace('-', "_").to_uppercase());
        let mut parts = self.description.split('[').map(str::trim);
        let text = parts.next().filter(|text| !text.is_empty());
        let mut sentences = Vec::from_iter(text.map(|text| format!("{text}.")));
        for note in parts {
            sentences.push(match note.trim_end_matches(']').split_once(": ").unwrap() {
                ("env", variable) if variable == usual_variable => continue,
                ("env", variable) => format!("Variable: `{variable}`."),
                ("default", words) if words.contains(' ') => format!("Default: {words}."),
                ("default", value) => format!("Default: `{value}`."),
                ("possible values", values) => format!("One of {}.", code_list(values.split(", "))),
                _ => panic!("an unknown note in {:?}", self.description),
            });
        }
        let colon = if sentences.is_empty() { "" } else { ": " };
        format!("- `{}`{colon}{}\n", self.name, sentences.join(" "))
    }
}

struct Help {
    /// For example `token create`.
    command: String,
    /// The paragraphs that belong to no section.
    prose: Vec<String>,
    subcommands: Vec<String>,
    entries: Vec<Entry>,
}

impl Help {
    fn of(command: &str) -> Self {
        let mut run = pghold();
        run.args(command.split_whitespace()).arg("--help").env("XDG_DATA_HOME", "/data-home");
        let text = Output::of(&mut run).ok().replace("/data-home", "~/.local/share");

        let (mut prose, mut entries) = (Vec::new(), Vec::new());
        // A long flag has its description on the next line.
        for paragraph in text.replace("\n          ", "  ").split("\n\n") {
            if let Some((section, lines)) = paragraph.split_once(":\n") {
                entries.extend(lines.lines().map(|line| {
                    let line = line.trim();
                    let (name, description) = line.split_once("  ").unwrap_or((line, ""));
                    let description = description.trim().to_owned();
                    Entry { section: section.into(), name: name.into(), description }
                }));
            } else if !paragraph.starts_with("Usage:") {
                prose.push(format!("{}.", paragraph.trim_end_matches('.')));
            }
        }
        entries.retain(|entry| !["help", "-h,", "--config"].contains(&entry.flag()));
        let (subcommands, entries): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|entry| entry.section == "Commands");
        let subcommands = subcommands.iter().map(|entry| format!("{command} {}", entry.name));
        Self { command: command.trim().into(), prose, subcommands: subcommands.collect(), entries }
    }

    /// The help of every command below this one, each followed by its own subcommands.
    fn descendants(&self) -> Vec<Self> {
        let family = |command: &String| {
            let help = Self::of(command);
            let descendants = help.descendants();
            std::iter::once(help).chain(descendants)
        };
        self.subcommands.iter().flat_map(family).collect()
    }

    fn has(&self, entry: &Entry) -> bool {
        self.entries.contains(entry)
    }
}

/// One command's part of the page. `serve` is given so that `doctor` need not repeat its flags.
fn describe(help: &Help, shared: &[Entry], serve: &Help) -> String {
    let mut text = format!("\n## pghold {}\n\n{}", help.command, help.prose.join(" "));
    let mut entries: Vec<_> = help.entries.iter().collect();
    if help.command != serve.command && serve.entries.iter().all(|entry| help.has(entry)) {
        text += " Takes every flag of `serve`.";
        entries.retain(|entry| !serve.has(entry));
    }
    let (common, own): (Vec<_>, Vec<_>) = entries.into_iter().partition(|e| shared.contains(e));
    if !common.is_empty() {
        text += &format!(" Takes {}.", code_list(common.iter().map(|entry| entry.flag())));
    }
    text += "\n";

    let mut previous_section = None;
    for entry in own {
        let is_titled = !["Arguments", "Options"].contains(&entry.section.as_str());
        let section = if is_titled { entry.section.as_str() } else { "" };
        if previous_section.replace(section) != Some(section) {
            text += &if is_titled { format!("\n**{section}**\n\n") } else { "\n".into() };
        }
        text += &entry.list_item();
    }
    text
}

#[test]
fn the_page_of_commands_matches_their_help() {
    let mut commands = Help::of("").descendants();
    // `token` and `state` only group their subcommands.
    commands.retain(|help| help.subcommands.is_empty() || !help.entries.is_empty());

    let mut shared = Vec::new();
    for entry in commands.iter().flat_map(|help| &help.entries) {
        let users = commands.iter().filter(|help| help.has(entry)).count();
        if users >= SHARED_BY && !shared.contains(entry) {
            shared.push(entry.clone());
        }
    }

    let mut page = String::from("\n## Shared flags\n\n");
    page.extend(shared.iter().map(Entry::list_item));
    let serve = Help::of("serve");
    page.extend(commands.iter().map(|help| describe(help, &shared, &serve)));
    assert_generated("docs/commands.md", &page);
}
