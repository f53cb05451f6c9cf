//! `quotalane serve`, as a process in front of the emulator.

#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod access;
mod calls;
mod lifecycle;
mod limits;
mod refusals;
mod repeats;
mod rig;
mod sdks;
