use std::fs::File;

use tokio::time::timeout;

use crate::rig::{PATIENCE, Rig, command, outcome};

fn rpm(amount: u32) -> String {
    format!("models.m = {{ provider = 'openai', rpm = {amount} }}")
}

async fn goes_at_once(rig: &Rig) -> bool {
    outcome(rig.chat().header("x-quotalane-max-wait-ms", 0)).await == "200"
}

#[tokio::test]
async fn a_changed_file_is_reloaded_and_a_bad_one_changes_nothing() {
    let mut rig = Rig::start(&rpm(1)).await;
    assert!(goes_at_once(&rig).await);

    rig.rewrite_config("models.m = { provider = 'openai', rmp = 2 }");
    assert!(
        rig.logged("the old config stays")
            .await
            .contains("did you mean `rpm`")
    );
    rig.rewrite_config(&format!(
        "{}\ngateway.clients.a.key_env = 'UNSET_KEY'",
        rpm(100)
    ));
    assert!(
        rig.logged("the old config stays")
            .await
            .contains("UNSET_KEY")
    );
    assert!(!goes_at_once(&rig).await);

    rig.rewrite_config(&rpm(2));
    rig.logged("is reloaded").await;
    assert_eq!(
        [goes_at_once(&rig).await, goes_at_once(&rig).await],
        [true, false]
    );
}

#[tokio::test]
async fn sighup_reloads_a_file_that_looks_unchanged() {
    let mut rig = Rig::start(&rpm(1)).await;
    assert!(goes_at_once(&rig).await);
    let modified = rig.file().metadata().unwrap().modified().unwrap();
    rig.rewrite_config(&rpm(2));
    let file = File::options().append(true).open(rig.file()).unwrap();
    file.set_modified(modified).unwrap();

    rig.signal("HUP");

    rig.logged("is reloaded").await;
    assert!(goes_at_once(&rig).await);
}

#[tokio::test]
async fn sigterm_lets_streams_and_waiters_finish_and_refuses_new_calls() {
    let mut rig = Rig::start("models.m = { provider = 'openai', max_concurrency = 1 }").await;
    let (stream, latch) = rig.paused(rig.stream()).await;
    let waiter = tokio::spawn(outcome(rig.chat()));
    rig.until_queued("interactive", 1).await;

    rig.signal("TERM");
    let unready = async { while outcome(rig.get("/readyz")).await == "200" {} };
    timeout(PATIENCE, unready).await.unwrap();
    assert_eq!(outcome(rig.chat()).await, "503 SHUTTING_DOWN");
    latch.release();

    assert!(stream.text().await.unwrap().ends_with("data: [DONE]\n\n"));
    assert_eq!(waiter.await.unwrap(), "200");
    assert!(
        timeout(PATIENCE, rig.process.wait())
            .await
            .unwrap()
            .unwrap()
            .success()
    );
}

#[tokio::test]
async fn a_config_that_cannot_work_is_refused_before_any_port_is_opened() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("quotalane.toml");
    let sound = "providers.p = { api = 'openai', base_url = 'http://127.0.0.1:1' }\nmodels.m.provider = 'p'\n";
    let empty = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

    for (address, config, words) in [
        ("192.0.2.1:0", sound.to_owned(), "loopback only"),
        ("127.0.0.1:0", String::new(), "set `provider`"),
        (
            "127.0.0.1:0",
            "providers.p.api = 'azure'\nmodels.m.provider = 'p'".into(),
            "needs a `base_url`",
        ),
        (
            "127.0.0.1:0",
            sound.replace("api =", "api_key_env = 'UNSET_KEY', api ="),
            "UNSET_KEY",
        ),
        (
            "127.0.0.1:0",
            format!("{sound}gateway.clients.a.key_sha256 = '{empty}'"),
            "an empty key",
        ),
        (
            "127.0.0.1:0",
            format!("{sound}gateway.clients.a.key_sha256 = 'hunter2'"),
            "64 hex digits",
        ),
        (
            "127.0.0.1:0",
            format!("{sound}gateway.clients.a.key = 'hunter2'"),
            "as `key_env`",
        ),
        (
            "127.0.0.1:0",
            format!("{sound}gateway.max_body_size = 64"),
            "with its unit",
        ),
        (
            "127.0.0.1:0",
            format!("{sound}gateway.clients.a = {{ key_env = 'ACME_KEY', lanes = ['blk'] }}"),
            "did you mean `bulk`",
        ),
        (
            "127.0.0.1:0",
            format!(
                "{sound}gateway = {{ admin_key_env = 'ACME_KEY', clients.a.key_env = 'ACME_KEY' }}"
            ),
            "the same key",
        ),
    ] {
        std::fs::write(&file, config).unwrap();
        let ended = timeout(PATIENCE, command(&file, address).output())
            .await
            .unwrap()
            .unwrap();

        let log = String::from_utf8(ended.stderr).unwrap();
        assert!(
            !ended.status.success() && ended.stdout.is_empty(),
            "{words}"
        );
        assert!(log.contains(words) && !log.contains("hunter2"), "{log}");
    }
}
