use std::iter;

use async_openai::error::OpenAIError;
use quotalane::http::GateErrorExt;
use quotalane::{Error, Events, Resource};

use super::*;

struct Fixture {
    provider: Emulator,
    gate: Gate,
    events: Events,
    client: Client<OpenAIConfig>,
}

impl Fixture {
    async fn start() -> Result<Self> {
        let provider = Emulator::start(emulator::Config::default().without_latency()).await?;
        let runtime = Runtime::start(CONFIG.parse()?).await?;
        Ok(Self {
            client: gated_client(runtime.gate(), &provider.url())?,
            gate: runtime.gate(),
            events: runtime.events(),
            provider,
        })
    }

    async fn assert_books_agree(&self) -> Result<()> {
        let status = self.gate.status(MODEL).await?;
        let tokens = (status.limits.iter()).find(|it| it.limit.resource == Resource::Tokens);
        assert_eq!(tokens.unwrap().used, self.provider.totals().charged.tokens);
        assert_eq!(status.in_flight, 0);
        Ok(())
    }

    fn event_names(&mut self) -> Vec<&'static str> {
        let events = iter::from_fn(|| self.events.try_recv());
        events.map(|event| event.name()).collect()
    }
}

#[tokio::test]
async fn a_plain_call_is_settled_from_its_usage() -> Result<()> {
    let mut fixture = Fixture::start().await?;

    let answer = ask(&fixture.client, "Hello?").await?;

    assert_eq!(answer, fixture.provider.prompt(16));
    fixture.assert_books_agree().await?;
    assert_eq!(
        fixture.event_names(),
        [
            "request.start",
            "quota.reserved",
            "quota.settled",
            "request.stop"
        ]
    );
    Ok(())
}

#[tokio::test]
async fn a_stream_is_settled_although_the_client_did_not_ask_for_usage() -> Result<()> {
    let mut fixture = Fixture::start().await?;

    let pieces = stream(&fixture.client, "Hello?").await?;

    assert!(pieces.len() > 1);
    assert_eq!(pieces.concat(), fixture.provider.prompt(16));
    fixture.assert_books_agree().await?;
    let events = fixture.event_names();
    assert!(events.contains(&"stream.completed"), "{events:?}");
    Ok(())
}

#[tokio::test]
async fn a_429_is_retried_no_earlier_than_its_hint() -> Result<()> {
    let mut fixture = Fixture::start().await?;
    let hint = Duration::from_millis(200);
    fixture.provider.script(Fault::RateLimit {
        retry_after: Some(hint),
    });

    ask(&fixture.client, "Hello?").await?;

    let requests = fixture.provider.requests();
    assert_eq!(requests.len(), 2);
    assert!(requests[1].arrived - requests[0].arrived >= hint);
    assert_eq!(fixture.gate.status(MODEL).await?.in_flight, 0);
    let events = fixture.event_names();
    let count = |name| events.iter().filter(|event| **event == name).count();
    let counts = ["request.start", "retry_window.set", "quota.reserved"].map(count);
    assert_eq!(counts, [1, 1, 2], "{events:?}");
    Ok(())
}

#[tokio::test]
async fn the_gates_refusal_is_found_in_the_clients_error() -> Result<()> {
    let fixture = Fixture::start().await?;

    let error = ask(&fixture.client, &fixture.provider.prompt(100_000))
        .await
        .unwrap_err();

    let OpenAIError::Boxed(cause) = error.downcast()? else {
        panic!("the error did not come from the layer");
    };
    assert!(
        matches!(cause.gate_error(), Some(Error::TooLarge { .. })),
        "{cause}"
    );
    assert!(fixture.provider.requests().is_empty());
    Ok(())
}
