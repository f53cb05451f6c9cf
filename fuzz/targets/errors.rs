//! Fuzzes [`quotalane_fuzz::errors`].

#![cfg_attr(fuzzing, no_main)]

quotalane_fuzz::target!(quotalane_fuzz::errors::check);
