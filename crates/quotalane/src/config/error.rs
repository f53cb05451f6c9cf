//! What is wrong with a config, and where.

/// A config that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct ConfigError(std::io::Error);
