//! The settings of `serve` for bypass detection.

use std::path::Path;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::cli::values::duration;
use crate::service::bypass::{Scope, Settings};

#[derive(clap::Args)]
#[group(id = "bypass-settings")]
#[command(next_help_heading = "Bypass detection")]
pub struct Args {
    /// Whose roles to watch for around the gateway; `all` adds the --upstream role
    #[arg(long, value_name = "WHOSE", default_value = "agents")]
    #[arg(value_parser = PossibleValuesParser::new(["agents", "all", "off"]).map(scope))]
    pub bypass_detection: Scope,
    /// A role that may connect around the gateway; may be repeated
    #[arg(long, value_name = "ROLE", value_delimiter = ',')]
    bypass_ignore: Vec<String>,
    /// How often to look; an alert takes two looks
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = interval)]
    bypass_interval: Duration,
}

impl Args {
    pub fn settings(&self, data: &Path) -> Settings {
        Settings {
            scope: self.bypass_detection,
            ignored: self.bypass_ignore.clone(),
            every: self.bypass_interval,
            folder: data.to_owned(),
        }
    }
}

fn scope(name: String) -> Scope {
    match name.as_str() {
        "off" => Scope::Off,
        "all" => Scope::All,
        _ => Scope::Agents,
    }
}

/// At most 10 minutes, since closed connections are remembered from one check to the next.
fn interval(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(600);
    Some(duration(text)?).filter(|every| allowed.contains(every)).ok_or("expected 100ms to 10m")
}
