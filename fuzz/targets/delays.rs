//! Fuzzes [`quotalane_fuzz::delays`].

#![cfg_attr(fuzzing, no_main)]

quotalane_fuzz::target!(quotalane_fuzz::delays::check);
