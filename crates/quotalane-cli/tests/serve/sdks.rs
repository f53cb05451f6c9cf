//! The official SDKs, through the gateway to the emulator. Their side is in `tests/sdks`.

mod checks;
mod process;
mod relay;
mod rig;

use process::Program::{self, Node, Python};
use rig::{ErrorClasses, Rig};

const OPENAI_ERRORS: ErrorClasses = [
    "AuthenticationError",
    "APIStatusError",
    "RateLimitError",
    "InternalServerError",
];
const NODE_ERRORS: ErrorClasses = [
    "AuthenticationError",
    "APIError",
    "RateLimitError",
    "InternalServerError",
];

/// One process takes all the checks, because importing an SDK is slower than any of them.
async fn check(program: Program, api: &str, errors: ErrorClasses) {
    let mut rig = Rig::start(program, api, errors).await;
    checks::a_plain_call_is_answered_under_the_providers_key(&mut rig).await;
    checks::a_stream_arrives_whole(&mut rig).await;
    checks::refusals_raise_typed_errors_and_are_not_retried(&mut rig).await;
    checks::an_open_stream_holds_its_permit_until_it_is_cancelled(&mut rig).await;
    checks::models_are_listed_from_the_config(&mut rig).await;
    // Azure has no endpoint for it.
    if api != "azure" {
        checks::counting_tokens_uses_no_quota(&mut rig).await;
    }
}

#[tokio::test]
async fn python_openai_chat_works_unchanged() {
    check(Python("with_openai", "Chat"), "openai", OPENAI_ERRORS).await;
}

#[tokio::test]
async fn python_openai_responses_works_unchanged() {
    check(Python("with_openai", "Responses"), "openai", OPENAI_ERRORS).await;
}

#[tokio::test]
async fn python_azure_openai_works_unchanged() {
    check(Python("with_openai", "Azure"), "azure", OPENAI_ERRORS).await;
}

#[tokio::test]
async fn python_anthropic_works_unchanged() {
    let errors = [
        "AuthenticationError",
        "ContentTooLargeError",
        "RateLimitError",
        "ServiceUnavailableError",
    ];
    check(Python("with_anthropic", "Messages"), "anthropic", errors).await;
}

#[tokio::test]
async fn python_google_genai_works_unchanged() {
    let errors = ["ClientError", "ClientError", "ClientError", "ServerError"];
    check(Python("with_genai", "Gemini"), "gemini", errors).await;
}

#[tokio::test]
async fn node_openai_chat_works_unchanged() {
    check(Node("chat"), "openai", NODE_ERRORS).await;
}

#[tokio::test]
async fn node_openai_responses_works_unchanged() {
    check(Node("responses"), "openai", NODE_ERRORS).await;
}
