//! Runs the real binary.

#![cfg(test)]

use std::process::{Command, Output};
use std::{fs, io};

use tempfile::TempDir;

/// The command to check `text`, and the folder that holds it.
fn command(text: &str) -> (Command, TempDir) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("quotalane.toml"), text).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_quotalane"));
    command
        .current_dir(&folder)
        .args(["check", "quotalane.toml"]);
    (command, folder)
}

fn outcome(command: &mut Command) -> (Option<i32>, String, String) {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (status.code(), text(stdout), text(stderr))
}

fn check(text: &str) -> (Option<i32>, String, String) {
    let (mut command, _folder) = command(text);
    outcome(&mut command)
}

#[test]
fn a_good_file_prints_each_lanes_part_of_the_limit() {
    let (code, stdout, stderr) = check("[models.m]\nrpm = 1000\n[aliases]\nfast = 'm'");

    assert_eq!((code, &*stderr), (Some(0), ""));
    let limit = "
  1,000 requests per minute, sliding: 980 usable
    lane            reserve   headroom   cap   pace   largest call
    interactive         294         19     -      -            980
    near_realtime         0          0     -    961            961
    bulk                  0          0     -    961            961
";
    assert!(stdout.contains(limit), "{stdout}");
    assert!(stdout.contains("fast -> m"), "{stdout}");
}

#[test]
fn a_bad_file_fails_with_only_the_error() {
    let (code, stdout, stderr) = check("[models.gpt-4o]\nrmp = 1000");

    assert_eq!((code, &*stdout), (Some(1), ""));
    assert_eq!(
        stderr,
        "error: quotalane.toml, line 2, key `models.gpt-4o.rmp`: unknown key; did you mean `rpm`?\n"
    );
}

#[test]
fn a_missing_file_is_named() {
    let (mut command, folder) = command("");
    fs::remove_file(folder.path().join("quotalane.toml")).unwrap();

    let (code, _, stderr) = outcome(&mut command);

    assert_eq!(code, Some(1));
    assert!(
        stderr.starts_with("error: quotalane.toml: cannot read"),
        "{stderr}"
    );
}

#[test]
fn warnings_do_not_fail_the_check() {
    let (code, _, stderr) = check("mode = 'off'");

    assert_eq!(code, Some(0));
    assert!(stderr.starts_with("warning: `mode = "), "{stderr}");
}

#[test]
fn closed_pipes_leave_the_exit_code_alone() {
    let closed_pipe = || io::pipe().unwrap().1;

    for (text, expected) in [("mode = 'off'", 0), ("mode = 0", 1)] {
        let (mut command, _folder) = command(text);
        command.stdout(closed_pipe()).stderr(closed_pipe());

        assert_eq!(outcome(&mut command).0, Some(expected), "{text}");
    }
}
