//! Fuzzes [`quotalane_fuzz::estimates`].

#![cfg_attr(fuzzing, no_main)]

quotalane_fuzz::target!(quotalane_fuzz::estimates::check);
