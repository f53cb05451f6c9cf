use quotalane_sim::emulator::Totals;

use super::*;

const ANTHROPIC: &str = "/v1/messages/count_tokens";
const OPENAI: &str = "/v1/responses/input_tokens";
const GEMINI: &str = "/v1beta/models/m:countTokens";

#[tokio::test]
async fn each_api_counts_a_prompt_and_charges_nothing() {
    let rig = Rig::new([Limit::tokens(1, MINUTE)]).await;
    let prompt = rig.emulator.prompt(30);
    let messages = json!({ "model": "m", "messages": [{ "role": "user", "content": prompt }] });
    let whole_request = json!({ "generateContentRequest": rig.contents(30) });

    for (path, body, field) in [
        (ANTHROPIC, messages, "input_tokens"),
        (
            OPENAI,
            json!({ "model": "m", "input": prompt }),
            "input_tokens",
        ),
        (GEMINI, rig.contents(30), "totalTokens"),
        (GEMINI, whole_request, "totalTokens"),
    ] {
        let counted: Value = read(rig.post(path, &body).await).await;
        assert_eq!(counted[field], 30, "{path}");
    }
    assert_eq!(rig.emulator.totals(), Totals::default());
}

#[tokio::test]
async fn counting_without_a_prompt_is_a_bad_request() {
    let rig = Rig::new([]).await;

    for path in [ANTHROPIC, OPENAI, GEMINI] {
        let response = rig.post(path, &json!({ "model": "m" })).await;
        assert_eq!(response.status(), 400, "{path}");
    }
}
