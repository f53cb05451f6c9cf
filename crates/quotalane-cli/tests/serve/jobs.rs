//! Jobs at the gateway, and `quotalane jobs`.

mod command;
mod crashes;
mod routes;

use std::path::PathBuf;

use serde_json::json;
use tokio::process::Command;
use tokio::time::timeout;

use crate::rig::{CHAT, PATIENCE, Rig, ask};

const MODEL: &str = "models.m.provider = 'openai'\n";

fn line(number: usize) -> String {
    let body = ask("m", &format!("Grüße {number}"));
    json!({ "custom_id": format!("n{number}"), "method": "POST", "url": CHAT, "body": body })
        .to_string()
}

fn lines(count: usize) -> String {
    (0..count).map(|number| line(number) + "\n").collect()
}

struct Ran {
    is_success: bool,
    output: String,
    errors: String,
}

impl Rig {
    fn save(&self, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.file().with_file_name("jobs.jsonl");
        std::fs::write(&path, bytes).unwrap();
        path
    }

    /// `quotalane jobs`, in the folder where [`save`](Self::save) puts `jobs.jsonl`.
    async fn jobs(&self, arguments: &str) -> Ran {
        let mut command = Command::new(env!("CARGO_BIN_EXE_quotalane"));
        command
            .args(["jobs", "--url", &self.url])
            .args(arguments.split(' '));
        command
            .current_dir(self.file().parent().unwrap())
            .env_remove("QUOTALANE_KEY");
        let ran = timeout(PATIENCE, command.kill_on_drop(true).output())
            .await
            .unwrap()
            .unwrap();
        let [output, errors] = [ran.stdout, ran.stderr].map(|it| String::from_utf8(it).unwrap());
        Ran {
            is_success: ran.status.success(),
            output,
            errors,
        }
    }

    async fn output_of(&self, arguments: &str) -> String {
        let ran = self.jobs(arguments).await;
        assert!(ran.is_success, "{}", ran.errors);
        ran.output
    }
}
