//! Fuzzes [`quotalane_fuzz::config`].

#![cfg_attr(fuzzing, no_main)]

quotalane_fuzz::target!(quotalane_fuzz::config::check);
