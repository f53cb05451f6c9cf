mod errors;
mod files;
mod hostile;
mod meaning;
mod shipped;

use super::{Config, ConfigError};

#[track_caller]
fn accept(text: &str) -> Config {
    match text.parse() {
        Ok(config) => config,
        Err(error) => panic!("{error}\n{text}"),
    }
}

#[track_caller]
fn refuse(text: &str) -> ConfigError {
    text.parse::<Config>().expect_err(text)
}
