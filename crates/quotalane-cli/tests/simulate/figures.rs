//! The simulated figures in the README and the manual are what the command gives today.

use std::path::{Path, PathBuf};
use std::{env, fs};

use tempfile::TempDir;

use crate::simulate;

/// A table stands between its command and an end mark, both in comments.
const COMMAND: &str = "<!-- quotalane simulate ";
const END: &str = "<!-- end -->";

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn read(file: &str) -> String {
    let text = fs::read_to_string(root().join(file)).unwrap();
    text.replace("\r\n", "\n")
}

fn assert_current(file: &str, current: &str) {
    if env::var_os("UPDATE_FIGURES").is_some() {
        fs::write(root().join(file), current).unwrap();
    }
    assert!(
        read(file) == current,
        "{file} is stale; run `UPDATE_FIGURES=1 cargo test -p quotalane-cli --test simulate`, \
         and check that the text around the figures still holds"
    );
}

fn assert_tables_current(file: &str) {
    let text = read(file);
    let (head, blocks) = text.split_once(COMMAND).expect("no table is marked");
    let mut current = head.to_owned();
    for block in blocks.split(COMMAND) {
        let (args, rest) = block.split_once(" -->").unwrap();
        let (_, after) = rest.split_once(END).unwrap();
        let table = simulate(&root(), args).succeeded();
        current.extend([COMMAND, args, " -->\n\n", &table, "\n", END, after]);
    }
    assert_current(file, &current);
}

#[test]
fn the_readmes_table_is_current() {
    assert_tables_current("README.md");
}

#[test]
fn the_manuals_tables_are_current() {
    assert_tables_current("docs/simulator.md");
}

#[test]
fn the_readmes_chart_is_current() {
    let folder = TempDir::new().unwrap();
    simulate(folder.path(), "night-batch --svg chart.svg").succeeded();

    let chart = fs::read_to_string(folder.path().join("chart.svg")).unwrap();
    assert_current("docs/night-batch.svg", &chart);
}

#[test]
fn the_manuals_scenario_runs() {
    let manual = read("docs/simulator.md");
    let (_, rest) = manual.split_once("```toml\n").unwrap();
    let (scenario, _) = rest.split_once("```").unwrap();
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("sample.toml"), scenario).unwrap();

    let table = simulate(folder.path(), "sample.toml").succeeded();

    assert!(table.contains("acme"), "{table}");
}
