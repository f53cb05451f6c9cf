//! A service outside the workspace, written against the documented names alone.

use quotalane::{Call, Config, Error, Runtime, Usage};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let runtime = Runtime::start(Config::from_path("quotalane.toml")?).await?;
    let gate = runtime.gate();
    let mut events = runtime.events();

    let call = Call::new("gpt-4o")
        .lane("bulk")
        .feature("reindex")
        .tenant("acme")
        .input_tokens(1_200)
        .max_output_tokens(256);
    let permit = gate.acquire(call.clone()).await?;
    permit.complete(Usage::new(1_050, 180));

    let second = gate.try_acquire(call).await;
    assert!(matches!(second, Err(Error::RateLimited { .. })));
    let first_event = events.recv().await.map(|event| event.name());
    assert_eq!(first_event, Some("request.start"));

    runtime.shutdown().await;
    Ok(())
}
