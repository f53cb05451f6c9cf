//! The scheduler, driven by hand on a clock that jumps to the next wake-up.
#![allow(clippy::unwrap_used, clippy::panic)]

mod cooldown;
mod driver;
mod lanes;
mod permits;
mod properties;
mod queues;
