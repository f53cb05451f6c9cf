//! The gate as an outside program uses it, on a paused clock.
#![allow(clippy::unwrap_used, clippy::panic)]

mod adaptive;
mod admission;
mod background;
mod budgets;
mod events;
mod hostile_telemetry;
mod learning;
mod lifecycle;
mod long_queues;
mod metrics;
mod models;
mod observe;
mod offers;
mod properties;
mod reload;
mod retries;
mod routing;
mod support;
mod tenants;
mod usage_log;
mod usage_reader;
