//! Fuzzes [`quotalane_fuzz::media`].

#![cfg_attr(fuzzing, no_main)]

quotalane_fuzz::target!(quotalane_fuzz::media::check);
