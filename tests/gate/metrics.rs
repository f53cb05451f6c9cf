use metrics_exporter_prometheus::PrometheusBuilder;
use quotalane::{Call, Failure, Usage};

use crate::support::{call, spawn_acquire, start};

#[tokio::test(start_paused = true)]
async fn provider_429s_are_counted_apart_from_our_own_refusals() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _scope = metrics::set_default_local_recorder(&recorder);
    let (_runtime, gate) = start("safety_margin = 0\nmodels.m.tpm = 1000").await;

    gate.acquire(call(110))
        .await
        .unwrap()
        .complete(Usage::new(100, 50));
    gate.acquire(call(100))
        .await
        .unwrap()
        .fail(Failure::rate_limited());
    gate.try_acquire(call(1)).await.unwrap_err();
    gate.try_acquire(call(5_000)).await.unwrap_err();
    let _waiter = spawn_acquire(&gate, call(1).lane("bulk")).await;
    gate.record_gauges();

    let page = recorder.handle().render();
    for line in [
        r#"quotalane_provider_rate_limits_total{model="m",lane="interactive"} 1"#,
        r#"quotalane_rejections_total{model="m",lane="interactive",reason="cooling_down"} 1"#,
        r#"quotalane_rejections_total{model="m",lane="interactive",reason="too_large"} 1"#,
        r#"quotalane_requests_total{model="m",lane="interactive",outcome="completed"} 1"#,
        r#"quotalane_charged_total{model="m",lane="interactive",resource="tokens"} 250"#,
        r#"quotalane_wait_seconds_count{model="m",lane="interactive"} 2"#,
        r#"quotalane_estimate_ratio_sum{model="m"} 1.1"#,
        r#"quotalane_quota_fill_ratio{model="m",scope="model",resource="tokens",per="1m"} 0.25"#,
        r#"quotalane_lane_fill_ratio{model="m",lane="interactive",scope="model",resource="tokens",per="1m"} 0.25"#,
        r#"quotalane_queue_depth{model="m",lane="bulk"} 1"#,
        r#"quotalane_cooling_down{model="m"} 1"#,
        r#"quotalane_cooldowns_total{model="m"} 1"#,
    ] {
        assert!(page.lines().any(|it| it == line), "no {line} in\n{page}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lanes_fill_of_a_bucket_is_of_its_amount_and_not_its_burst() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _scope = metrics::set_default_local_recorder(&recorder);
    let (_runtime, gate) = start("safety_margin = 0\nmodels.m = { tpm = 1000, burst = 200 }").await;

    gate.acquire(call(100)).await.unwrap().complete(None);
    gate.record_gauges();

    let page = recorder.handle().render();
    for line in [
        r#"quotalane_quota_fill_ratio{model="m",scope="model",resource="tokens",per="1m"} 0.5"#,
        r#"quotalane_lane_fill_ratio{model="m",lane="interactive",scope="model",resource="tokens",per="1m"} 0.1"#,
    ] {
        assert!(page.lines().any(|it| it == line), "no {line} in\n{page}");
    }
}

#[tokio::test(start_paused = true)]
async fn model_labels_are_bounded_and_stay_text() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _scope = metrics::set_default_local_recorder(&recorder);
    let (_runtime, gate) = start("models.'*'.rpm = 1\n[lanes.interactive]").await;

    for index in 0..300 {
        let call = Call::new(format!("m{index}\\\"}} 1\nforged{{"));
        gate.acquire(call).await.unwrap().complete(None);
    }

    let page = recorder.handle().render();
    let series = page
        .lines()
        .filter(|line| line.starts_with("quotalane_requests_total"));
    assert_eq!(series.count(), 129);
    assert!(page.contains(r#"{model="*",lane="interactive",outcome="completed"} 172"#));
    assert!(page.contains(r#"{model="m0/\"} 1\nforged{","#), "{page}");
}

#[tokio::test(start_paused = true)]
async fn a_global_recorder_is_installed_only_when_asked_for() {
    let (_runtime, gate) = start("models.m.rpm = 100").await;

    let prometheus = quotalane::Prometheus::install().unwrap();
    gate.acquire(call(0).lane("near_realtime"))
        .await
        .unwrap()
        .complete(None);

    let bucket = r#"quotalane_wait_seconds_bucket{model="m",lane="near_realtime",le="0.05"}"#;
    assert!(prometheus.render(&gate).contains(bucket));
    assert!(quotalane::Prometheus::install().is_err());
}

#[tokio::test(start_paused = true)]
async fn only_listed_tenants_have_labels_of_their_own() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let _scope = metrics::set_default_local_recorder(&recorder);
    let terms = "models.m.rpm = 1, budgets = [{ per = 'day', tokens = 1000 }]";
    let (_runtime, gate) =
        start(&format!("models.m.rpm = 100\ntenants.acme = {{ {terms} }}")).await;

    for tenant in ["acme", "acme", "x", "y"] {
        drop(
            gate.try_acquire(call(250).max_output_tokens(0).tenant(tenant))
                .await,
        );
    }
    gate.record_gauges();

    let page = recorder.handle().render();
    for line in [
        r#"quotalane_tenant_tokens_total{model="m",funding="committed",tenant="acme"} 250"#,
        r#"quotalane_tenant_tokens_total{model="m",funding="none",tenant="*"} 500"#,
        r#"quotalane_tenant_rejections_total{model="m",reason="tenant_limit",tenant="acme"} 1"#,
        r#"quotalane_budget_fill_ratio{tenant="acme",feature="",per="day",unit="tokens"} 0.25"#,
    ] {
        assert!(page.lines().any(|it| it == line), "no {line} in\n{page}");
    }
}
