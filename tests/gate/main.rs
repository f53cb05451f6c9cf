//! The gate as an outside program uses it, on a paused clock.
#![allow(clippy::unwrap_used, clippy::panic)]

mod adaptive;
mod admission;
mod events;
mod lifecycle;
mod metrics;
mod models;
mod properties;
mod retries;
mod support;
