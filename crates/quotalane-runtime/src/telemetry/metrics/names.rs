//! Every metric's name and help text.

use metrics::{describe_counter, describe_gauge, describe_histogram};

macro_rules! catalogue {
    ($($describe:ident { $($constant:ident = $name:literal, $help:literal;)* })*) => {
        $($(pub(crate) const $constant: &str = concat!("quotalane_", $name);)*)*

        pub(crate) fn describe() {
            $($($describe!($constant, $help);)*)*
        }
    };
}

catalogue! {
    describe_histogram {
        WAIT = "wait_seconds", "Time in the queue, for each attempt that was admitted.";
        DURATION = "request_duration_seconds", "Time from a call's start to its stop, waits included.";
        ESTIMATE_RATIO = "estimate_ratio", "Estimated input tokens over reported ones.";
    }
    describe_counter {
        REQUESTS = "requests_total", "Calls that ended, by outcome.";
        REJECTIONS = "rejections_total", "Attempts that the gate refused, by reason.";
        RATE_LIMITS = "provider_rate_limits_total", "Attempts that the provider refused with a rate limit.";
        ERRORS = "provider_errors_total", "Attempts that failed in another way, by kind.";
        OBSERVED = "observed_total", "What an enforcing gate would have done.";
        LOST_RECORDS = "usage_log_lost_total", "Attempts missing from the usage log.";
        RETRIES = "retries_total", "Attempts that were admitted after a call's first.";
        CHARGED = "charged_total", "Quota charged, after settling, by resource.";
        STREAMS = "streams_total", "Streams that ended, by outcome.";
        COOLDOWNS = "cooldowns_total", "Cooldowns begun or extended.";
        RESTARTS = "actor_restarts_total", "Actors that were started again.";
        TENANT_TOKENS = "tenant_tokens_total", "Tokens charged to a tenant, by whose quota they went on.";
        TENANT_REJECTIONS = "tenant_rejections_total", "A tenant's attempts that the gate refused.";
        FALLBACKS = "fallbacks_total", "Attempts that this model served as a fallback.";
        DOWNGRADES = "budget_downgrades_total", "Calls that a spent budget sent to a cheaper model.";
        JOBS_FINISHED = "jobs_finished_total", "Jobs that succeeded, failed or were cancelled here.";
        JOB_RETRIES = "job_retries_total", "Failed attempts after which a job had another.";
        JOBS_SPILLED = "jobs_spilled_total", "Jobs that were sent to a provider's batch API.";
        RELOADS = "reloads_total", "Configs that were put in force after the first.";
    }
    describe_gauge {
        FILL = "quota_fill_ratio", "The part of a limit that is spent or reserved.";
        WITHHELD = "quota_withheld_ratio", "The part of a limit that the provider seems not to have for us.";
        LANE_FILL = "lane_fill_ratio", "The part of a limit that a lane used within its window.";
        LANE_HELD = "lane_held", "1 while a lane is paused or outside its schedule.";
        QUEUE_DEPTH = "queue_depth", "Calls that are waiting.";
        IN_FLIGHT = "in_flight", "Calls that hold a permit.";
        MAX_CONCURRENCY = "max_concurrency", "The concurrency limit now.";
        COOLING_DOWN = "cooling_down", "1 while a model cools down after a 429.";
        BREAKER_OPEN = "breaker_open", "1 while a model's circuit breaker is open.";
        STORE_UP = "store_up", "0 while the store cannot be reached or written.";
        REPLICAS = "store_replicas", "The replicas that were last known to share the store.";
        JOBS = "jobs", "The jobs in the store, by state.";
        BUDGET_FILL = "budget_fill_ratio", "The part of a budget that is spent or reserved.";
    }
}
