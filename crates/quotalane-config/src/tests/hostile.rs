//! No text makes the reader panic or give away a secret.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::{accept, refuse};
use crate::{Config, schema};

const RANDOM: &str = "0123456789abcdef0123456789abcdef";

#[test]
fn no_error_repeats_a_secret() {
    let lines = [
        "api_key = '@'",
        "api_key = @",
        "api_key = '@",
        "api_key_env = '@'",
        "api_key_env = ['@']",
        "api_key_env = '@' oops",
        "base_url = '@'",
        "base_url = 'https://user:@@host'",
        "base_url = 'https://host/?key=@'",
        "stream_usage = 'Bearer @'",
        "[providers.q]\napi = '@'",
        "[models.m]\nprovider = '@'",
        "[aliases]\nOPENAI_API_KEY = '@'",
        "[tenants.t]\ntier = '@'",
        "[models.m]\nquota = '@'",
        "[models.m]\nfallback = ['@']",
        "[models.m]\nprices.input = '@'",
        "[lanes.bulk]\npause.lane = '@'",
        "[models.m.@]",
        "@",
        "@ = 1",
        "@ = ",
    ];
    for secret in [
        format!("sk-proj-{RANDOM}"),
        format!("gsk_{RANDOM}"),
        RANDOM.to_owned(),
    ] {
        for line in lines {
            let line = line.replacen('@', &secret, 1);
            let error = refuse(&format!("[providers.p]\napi = 'openai'\n{line}"));
            let said = format!("{error} {error:?}");
            assert!(!said.contains(&RANDOM[..8]), "{said}");
        }
    }
}

#[test]
fn a_key_in_the_file_is_sent_to_the_environment() {
    let message = refuse("[providers.p]\napi_key = 'hunter2'").to_string();

    assert!(
        message.contains("`api_key_env`") && !message.contains("hunter2"),
        "{message}"
    );
}

#[test]
fn a_credential_in_a_urls_path_is_not_printed() {
    let config = accept(&format!(
        "providers.p = {{ api = 'openai', base_url = 'https://proxy.test/{RANDOM}/v1' }}
         models.m.provider = 'p'"
    ));

    assert!(
        config
            .to_string()
            .contains("https://proxy.test/<hidden>/v1")
    );
    assert!(!format!("{config:?}").contains(RANDOM));
}

#[test]
fn deep_nesting_is_an_error() {
    refuse(&format!("a = {}", "[".repeat(100_000)));
    refuse(&format!("[{}a]", "a.".repeat(100_000)));
}

const VALUES: &[&str] = &[
    "0",
    "1",
    "2",
    "-1",
    "0.5",
    "1.0",
    "1e-6",
    "nan",
    "1_000_000_000_000_000",
    "true",
    "false",
    "'1ms'",
    "'1d'",
    "'366d'",
    "'9999999999999h'",
    "'bucket'",
    "'calendar'",
    "'free_tier'",
    "'unlimited'",
    "'auto'",
    "'é'",
    "'borrow'",
    "'m'",
    "['a', 'm']",
    "[{ per = 'day', tokens = 1 }]",
    "{ time_zone = 'UTC', windows = [{ days = 'sun-sat' }] }",
    "[]",
    "{}",
    "1979-05-27",
    "[{ tokens = 1, per = '1ms', burst = 1 }]",
];

/// Real keys with extreme values, which get much further than noise does.
fn plausible_text() -> impl Strategy<Value = String> {
    let keys = [
        ("", schema::ROOT),
        ("models.m.", schema::MODEL),
        ("lanes.interactive.", schema::LANE),
        ("lanes.bulk.", schema::LANE),
        ("retry.", schema::RETRY),
        ("lanes.bulk.pause.", schema::PAUSE),
        ("quotas.m.", schema::QUOTA),
        ("aliases.a.", schema::ALIAS),
        ("tiers.m.models.m.", schema::TENANT_MODEL),
        ("tenants.t.", schema::TENANT),
        ("tenants.t.models.m.", schema::TENANT_MODEL),
        ("tenants.t.features.f.", schema::TENANT_FEATURE),
    ];
    let keys = keys
        .iter()
        .flat_map(|(table, it)| it.iter().map(move |key| format!("{table}{key}")));
    let line = (select(keys.collect::<Vec<_>>()), select(VALUES));
    prop::collection::vec(line, 0..60).prop_map(|lines| {
        // Bad lines are dropped, bar the last, so that good ones pile up and interact.
        let (mut good, mut text) = (String::new(), String::new());
        for (key, value) in lines {
            text = format!("{good}{key} = {value}\n");
            if text.parse::<Config>().is_ok() {
                good.clone_from(&text);
            }
        }
        if good.len() % 2 == 0 { good } else { text }
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(600)
    })]

    #[test]
    fn any_text_is_read_or_refused_at_one_of_its_lines(
        text in prop_oneof![any::<String>(), "[\\[\\]{}=.,'\"#a1é“\\\\ \r\n]{0,40}", plausible_text()],
    ) {
        match text.parse::<Config>() {
            Ok(config) => {
                prop_assert!(config.to_string().contains(config.lane_names[0].as_str()));
                prop_assert!(config.warnings().iter().all(|it| !it.contains('\n')));
            }
            Err(error) => {
                let lines = 1..=text.split(['\r', '\n']).count();
                prop_assert!(error.line().is_some_and(|it| lines.contains(&it)), "{error}");
            }
        }
    }
}
