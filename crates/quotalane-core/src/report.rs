//! Adds attempts up into who used each model's quota.
//!
//! A [`Tally`] takes attempts in any order and gives a [`Report`]. [`Recent`] keeps the last three
//! hours of a running gate, and feeds them to a tally when it is asked.

mod counts;
mod groups;
mod recent;
mod rows;
mod tally;
#[cfg(test)]
mod tests;

pub use counts::Counts;
pub use groups::{GroupBy, Sample, clip};
pub use recent::{ModelUsage, Recent};
pub use rows::{Group, ModelReport, Rates, Report, Row};
pub use tally::{Tally, TooManyMinutes};
