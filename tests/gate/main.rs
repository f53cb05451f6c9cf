//! The gate, on a paused clock.
