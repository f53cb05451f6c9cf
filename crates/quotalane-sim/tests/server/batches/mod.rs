mod anthropic;
mod faults;
mod gemini;
mod openai;

use reqwest::Response;
use serde_json::{Value, json};

use crate::{Rig, read};

impl Rig {
    async fn get(&self, path: &str) -> Response {
        self.client
            .get(self.emulator.url() + path)
            .send()
            .await
            .unwrap()
    }

    async fn json(&self, path: &str) -> Value {
        read(self.get(path).await).await
    }

    async fn lines(&self, path: &str) -> Vec<Value> {
        let text = self
            .get(path)
            .await
            .error_for_status()
            .unwrap()
            .text()
            .await
            .unwrap();
        text.lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// The second poll.
    async fn ended(&self, path: &str) -> Value {
        self.get(path).await;
        self.json(path).await
    }
}

/// One field of each value, as a JSON array.
fn column(values: &[Value], pointer: &str) -> Value {
    values
        .iter()
        .map(|value| json!(value.pointer(pointer)))
        .collect()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
