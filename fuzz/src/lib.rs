//! What must hold of each parser for any input. `fuzz/run` searches for an input that breaks a
//! check, and the tests try seeded damage to each file in `seeds/`.

#![expect(
    clippy::missing_panics_doc,
    clippy::unwrap_used,
    reason = "a check fails by panicking"
)]

pub mod config;
pub mod delays;
pub mod errors;
pub mod estimates;
pub mod media;
pub mod streams;
#[cfg(test)]
mod tests;

use jiff::Timestamp;
use quotalane_providers::Endpoint;

const CHAT: &str = "/v1/chat/completions";
const MESSAGES: &str = "/v1/messages";
const GEMINI: &str = "/v1beta/models/gemini-2.5-flash:generateContent";
/// One path for each way to write replies and errors.
const DIALECTS: [&str; 3] = [CHAT, MESSAGES, GEMINI];
const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn endpoint(path: &str) -> Endpoint {
    Endpoint::recognise(path).unwrap()
}

/// Makes a program of a check. Built without the fuzzer, it checks the files that it is given.
#[macro_export]
macro_rules! target {
    ($check:path) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| {
            $check(input);
        });

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            for file in std::env::args_os().skip(1) {
                $check(&std::fs::read(file)?);
            }
            Ok(())
        }
    };
}
