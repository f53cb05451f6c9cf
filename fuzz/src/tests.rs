use std::fs;
use std::path::Path;

use fastrand::Rng;

/// Overwrites, inserts and removes a few bytes, favouring those that mean something.
fn damaged(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..5) {
        let at = rng.usize(..=bytes.len());
        let byte = if rng.bool() {
            rng.u8(..)
        } else {
            *rng.choice(b"{}[]\",:=.-\\u\r\n 09\0\xFF").unwrap()
        };
        match rng.u8(..3) {
            0 if at < bytes.len() => bytes[at] = byte,
            1 if at < bytes.len() => _ = bytes.remove(at),
            _ => bytes.insert(at, byte),
        }
    }
    bytes
}

/// A check that finds nothing to read proves nothing, so enough of the inputs must get through.
fn holds_for_damaged_seeds(name: &str, check: fn(&[u8]) -> bool, rounds: usize) {
    let seeds = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("seeds")
        .join(name);
    let (mut tried, mut read) = (0, 0);
    for file in fs::read_dir(seeds).unwrap() {
        let seed = fs::read(file.unwrap().path()).unwrap();
        let mut rng = Rng::with_seed(seed.len() as u64);
        check(&seed);
        tried += rounds;
        read += (0..rounds)
            .filter(|_| check(&damaged(&mut rng, &seed)))
            .count();
    }
    assert!(read * 100 > tried, "only {read} of {tried} were read");
}

#[test]
fn a_damaged_reply_reads_the_same_however_it_is_cut() {
    holds_for_damaged_seeds("streams", crate::streams::check, 80);
}

#[test]
fn damaged_headers_give_no_impossible_wait_or_quota() {
    holds_for_damaged_seeds("delays", crate::delays::check, 300);
}

#[test]
fn a_damaged_error_gives_a_bounded_wait_and_a_plain_name() {
    holds_for_damaged_seeds("errors", crate::errors::check, 150);
}

#[test]
fn a_damaged_request_is_refused_or_stays_the_same_when_edited() {
    holds_for_damaged_seeds("estimates", crate::estimates::check, 200);
}

#[test]
fn a_damaged_file_is_still_estimated() {
    holds_for_damaged_seeds("media", crate::media::check, 60);
}

#[test]
fn a_damaged_config_is_refused_or_printed_as_text() {
    holds_for_damaged_seeds("config", crate::config::check, 300);
}
