//! Compiles the Rust snippets of the README and the manual.

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../docs/embedding.md")]
mod embedding {}

#[cfg(doctest)]
#[doc = include_str!("../docs/http.md")]
mod http {}

#[cfg(doctest)]
#[doc = include_str!("../docs/routing.md")]
mod routing {}

#[cfg(doctest)]
#[doc = include_str!("../docs/telemetry.md")]
mod telemetry {}

#[cfg(doctest)]
#[doc = include_str!("../docs/usage.md")]
mod usage {}

#[cfg(doctest)]
#[doc = include_str!("../docs/jobs.md")]
mod jobs {}
