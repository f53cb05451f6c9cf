//! Passwords, TLS, and what a service is told when it cannot start.

use quotalane::{Config, Error};
use quotalane_test_servers::{Certificates, Redis};

use crate::support::{call, start, text, try_start, url};

const CONFIG: &str = "models.m.rpm = 3";

async fn refusal(store: &str) -> String {
    match try_start(CONFIG, store).await {
        Err(error @ Error::Store { .. }) => error.to_string(),
        other => panic!("{:?}", other.map(|it| it.gate)),
    }
}

#[tokio::test]
async fn a_password_or_a_user_with_only_our_keys_gets_in_and_no_error_quotes_one() {
    let config = "requirepass open/sesame\n\
        user app on >s3cret ~quotalane:* &quotalane:* +@all -@dangerous";
    let redis = Redis::with(config).await;
    let login = |login: &str| url(&format!("redis://{login}127.0.0.1:{}", redis.port));

    for (login, left) in [(login(":open/sesame@"), 3), (login("app:s3cret@"), 0)] {
        assert_eq!(start(CONFIG, &login).await.count(call(1)).await, left);
    }
    for login in [login(""), login("app:wrong-guess@")] {
        let message = refusal(&login).await;
        assert!(
            message.contains("refused the user or the password"),
            "{message}"
        );
        assert!(!message.contains("wrong-guess"), "{message}");
    }
    let unset = refusal(&format!("{}password_env = 'NOT_SET_ANYWHERE'", login(""))).await;
    assert!(unset.contains("NOT_SET_ANYWHERE"), "{unset}");
}

#[tokio::test]
async fn a_password_may_come_from_the_environment() {
    // Cargo sets this one for every test.
    let redis = Redis::with(concat!("requirepass ", env!("CARGO_PKG_NAME"))).await;
    let store = format!("{}password_env = 'CARGO_PKG_NAME'", url(&redis.url()));

    assert_eq!(start(CONFIG, &store).await.count(call(1)).await, 3);
}

#[tokio::test]
async fn tls_checks_the_server_and_shows_a_clients_certificate() {
    let (ours, strangers) = (Certificates::make(), Certificates::make());
    let (_redis, port) = ours.serve("").await;
    let store = |authority: &Certificates, client: &str| {
        let (authority, own) = (authority.folder().display(), ours.folder().display());
        format!(
            "url = 'rediss://127.0.0.1:{port}'\nca_file = '{authority}/ca.pem'\n\
             cert_file = '{own}/{client}.pem'\nkey_file = '{own}/leaf.key'"
        )
    };

    let stores = [
        store(&ours, "leaf"),
        store(&strangers, "leaf"),
        store(&ours, "missing"),
    ];
    let (trusted, untrusted, missing) = tokio::join!(
        start(CONFIG, &stores[0]),
        refusal(&stores[1]),
        refusal(&stores[2])
    );

    assert_eq!(trusted.count(call(1)).await, 3);
    assert!(untrusted.contains("certificate"), "{untrusted}");
    assert!(missing.contains("missing.pem"), "{missing}");
}

#[tokio::test]
async fn a_start_waits_a_little_for_redis_and_then_names_it() {
    let (mut late, mut never) = (Redis::start().await, Redis::start().await);
    late.kill();
    never.kill();
    let stores = [url(&late.url()), url(&never.url())];

    let (service, message, ()) =
        tokio::join!(start(CONFIG, &stores[0]), refusal(&stores[1]), async {
            tokio::time::sleep(crate::support::SECOND).await;
            late.restart().await;
        });

    assert_eq!(service.count(call(1)).await, 3);
    assert!(
        message.contains(&never.url()) && message.contains("refused"),
        "{message}"
    );
}

#[tokio::test]
async fn a_reload_cannot_change_the_store() {
    let service = start(CONFIG, &url("memory")).await;
    let elsewhere: Config = text(CONFIG, &url("sqlite://other.db")).parse().unwrap();

    let refused = service.runtime.reload(elsewhere.clone()).await;

    assert!(
        matches!(refused, Err(Error::NeedsRestart { .. })),
        "{refused:?}"
    );
    service
        .runtime
        .reload(elsewhere.without_store())
        .await
        .unwrap();
}
