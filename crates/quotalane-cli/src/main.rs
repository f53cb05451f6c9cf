//! The `quotalane` command.

fn main() {}
