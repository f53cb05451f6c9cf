//! The samples and the reference say what the reader does.

use std::fs;
use std::path::{Path, PathBuf};

use super::accept;
use crate::{Config, schema};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

fn reference() -> String {
    fs::read_to_string(in_repository("docs/configuration.md")).unwrap()
}

#[test]
fn every_sample_reads_without_warnings_and_prints_within_100_columns() {
    let files = fs::read_dir(in_repository("config")).unwrap();
    let paths = files.map(|file| file.unwrap().path());
    let samples: Vec<_> = paths
        .filter(|it| it.extension() == Some("toml".as_ref()))
        .collect();
    assert!(!samples.is_empty());

    for sample in samples {
        let config = Config::from_path(&sample).unwrap();
        assert_eq!(config.warnings(), [""; 0], "{}", sample.display());
        for line in config.to_string().lines() {
            assert!(line.chars().count() <= 100, "{line}");
        }
    }
}

#[test]
fn every_snippet_in_the_reference_reads_without_warnings() {
    let reference = reference();
    let blocks = reference.split("```");
    let snippets: Vec<_> = blocks.filter_map(|it| it.strip_prefix("toml")).collect();
    assert!(!snippets.is_empty());

    for snippet in snippets {
        assert_eq!(accept(snippet).warnings(), [""; 0], "{snippet}");
    }
}

#[test]
fn the_reference_has_every_key() {
    let reference = reference();

    for key in schema::ALL.iter().flat_map(|(keys, _)| *keys) {
        assert!(reference.contains(&format!("`{key}`")), "{key}");
    }
}

#[test]
fn profiles_are_as_the_reference_lists_them() {
    let reference = reference();

    for name in ["free_tier", "paid_tier_1", "paid_tier_2", "dev", "prod"] {
        let policy = |keys| {
            let config = accept(&format!("[models.m]\nprofile = '{name}'\n{keys}"));
            config.models["m"].policy.clone()
        };
        let row = format!("| `{name}` |");
        let row = reference
            .lines()
            .find_map(|line| line.strip_prefix(&row))
            .unwrap();
        let listed: String = row.chars().filter(|c| !matches!(c, ' ' | ',')).collect();

        let (plain, adaptive) = (policy(""), policy("adaptive_concurrency = true"));
        let amounts: Vec<_> = plain
            .limits
            .iter()
            .map(|it| it.amount.to_string())
            .collect();
        let gate = plain.concurrency.unwrap();
        let actual = format!(
            "{}|{}|{}({})|{}|{:?}",
            amounts.join("|"),
            gate.max,
            gate.adaptive_ceiling.map_or("off", |_| "on"),
            adaptive.concurrency.unwrap().adaptive_ceiling.unwrap(),
            plain.retry.max_attempts,
            plain.retry.base_backoff,
        );
        assert_eq!(listed.trim_matches('|'), actual);
    }
}

#[test]
fn every_snippet_in_the_other_pages_reads() {
    let pages = fs::read_dir(in_repository("docs")).unwrap();
    let pages = (pages.map(|page| page.unwrap().path())).chain([in_repository("README.md")]);
    // The simulator's snippets are scenarios, and have a test of their own.
    let is_manual =
        |it: &PathBuf| it.extension() == Some("md".as_ref()) && !it.ends_with("simulator.md");
    let text: String = (pages
        .filter(is_manual)
        .map(|page| fs::read_to_string(page).unwrap()))
    .collect();

    let snippets = text.split("```").filter_map(|it| it.strip_prefix("toml"));
    assert!(snippets.map(accept).count() > 10);
}
