//! Shares LLM provider quotas between chat and batch work.

mod config;

pub use config::{Config, ConfigError};
