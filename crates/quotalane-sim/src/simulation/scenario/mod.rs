//! Scenario files: a provider, the traffic that it gets, and perhaps a config.

mod check;
mod default_config;
mod error;
mod file;
mod plan;
#[cfg(test)]
mod tests;
mod text;

use std::path::Path;
use std::str::FromStr;

pub use self::error::ScenarioError;
use self::error::{Key, Problem};
use self::file::File;
use super::baseline::Tuning;
use crate::emulator;

macro_rules! shipped {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../scenarios/", $name, ".toml")))),*]
    };
}

const SHIPPED: &[(&str, &str)] = &shipped![
    "night-batch",
    "long-documents",
    "agents-and-embeddings",
    "overload-storm",
    "free-tier",
    "two-backlogs",
    "quiet-tenant",
    "unseen-consumer",
    "primary-down"
];

/// A checked scenario file. Parse one from text, or use [`from_path`](Self::from_path).
#[derive(Clone, Debug)]
pub struct Scenario {
    file: Box<File>,
    config: quotalane::Config,
    /// Kept to give later errors their line.
    text: String,
    origin: Option<String>,
}

impl Scenario {
    /// Reads a TOML file of at most 1 MiB, in UTF-8 or UTF-16.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, ScenarioError> {
        let path = path.as_ref();
        Self::named(&path.display().to_string(), text::read(path))
    }

    /// One of the scenarios that are built in.
    pub fn shipped(name: &str) -> Result<Self, ScenarioError> {
        let found = SHIPPED.iter().find(|(shipped, _)| *shipped == name);
        let text = found.map(|(_, text)| (*text).to_owned());
        Self::named(name, text.ok_or_else(|| Problem::NotShipped.into()))
    }

    /// The names that [`shipped`](Self::shipped) takes.
    pub fn shipped_names() -> impl Iterator<Item = &'static str> {
        SHIPPED.iter().map(|(name, _)| *name)
    }

    fn named(origin: &str, text: Result<String, ScenarioError>) -> Result<Self, ScenarioError> {
        let origin = Some(origin.to_owned());
        match text.and_then(|text| text.parse()) {
            Ok(scenario) => Ok(Self { origin, ..scenario }),
            Err(error) => Err(error.in_file(origin)),
        }
    }

    pub(super) fn provider(&self) -> &emulator::Config {
        &self.file.provider
    }

    pub(super) fn tuning(&self) -> Tuning {
        self.file.baselines
    }

    fn error(&self, key: &Key, problem: Problem) -> ScenarioError {
        ScenarioError::at(&self.text, key, problem).in_file(self.origin.clone())
    }
}

impl FromStr for Scenario {
    type Err = ScenarioError;

    fn from_str(text: &str) -> Result<Self, ScenarioError> {
        let text = text::normalize(text)?;
        let toml = toml::Deserializer::parse(&text)
            .map_err(|error| ScenarioError::syntax(&text, &error))?;
        let file: File = serde_path_to_error::deserialize(toml)
            .map_err(|error| ScenarioError::mismatch(&text, &error))?;
        check::check(&file).map_err(|(key, problem)| ScenarioError::at(&text, &key, problem))?;
        let config = match &file.quotalane {
            Some(own) => (own.config.get_ref().parse())
                .map_err(|error| ScenarioError::in_config(&text, own.config.span(), &error))?,
            None => default_config::for_provider(&file.provider)
                .parse()
                .map_err(|error| {
                    let problem = Problem::NoDefaultConfig(error::without_line(&error));
                    ScenarioError::at(&text, &Key::new("provider"), problem)
                })?,
        };
        Ok(Self {
            file: Box::new(file),
            config,
            text,
            origin: None,
        })
    }
}
