//! A provider emulator and the workloads that run against it.
//!
//! The [`emulator`] is the judge of a rate limiter, so it keeps its own books and shares no code
//! with the rest of Quotalane. A [`workload`] says who calls it, when, and with how many tokens.
//! The `simulation` module, behind the feature of that name, puts Quotalane between the two.
//!
//! ```
//! use std::time::Duration;
//! use quotalane_sim::emulator::{Config, Limit, Provider, Rejection, Request, Usage};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let provider = Provider::new(Config::new([Limit::tokens(1_000, Duration::from_secs(60))]))?;
//! let request = Request::new("gpt-4o", Usage::new(500, 100));
//!
//! provider.call(&request).await?;
//! assert!(matches!(provider.call(&request).await, Err(Rejection::Refused(_))));
//! assert_eq!(provider.totals().charged.tokens, 600);
//! # Ok(())
//! # }
//! ```

pub mod emulator;
mod share;
#[cfg(feature = "simulation")]
pub mod simulation;
pub mod workload;
mod written_duration;

pub use share::{InvalidShare, Share};
