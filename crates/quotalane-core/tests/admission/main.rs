//! A limiter and its dispatchers, driven by hand on a clock that jumps to the next wake-up.
#![allow(clippy::unwrap_used, clippy::panic)]

mod background;
mod cooldown;
mod driver;
mod following;
mod lanes;
mod permits;
mod properties;
mod queues;
mod reload;
mod sharing;
mod tenants;
