//! Fuzzes [`quotalane_fuzz::streams`].

#![cfg_attr(fuzzing, no_main)]

quotalane_fuzz::target!(quotalane_fuzz::streams::check);
