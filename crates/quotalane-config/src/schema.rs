//! Which keys each table takes.

use crate::closest;
use crate::error::{Hint, Problem};
use crate::secret::{Shown, names_a_secret};

/// One kind of table.
#[derive(Debug)]
pub(crate) struct Section {
    /// Completes "this key belongs ...".
    home: &'static str,
    pub(crate) keys: &'static [&'static str],
}

/// A table's own keys, before and after those that `LimitKeys` reads.
macro_rules! around_limit_keys {
    ([$($before:literal),* $(,)?], [$($after:literal),* $(,)?]) => {
        &[
            $($before,)*
            "rpm", "tpm", "input_tpm", "output_tpm", "rpd", "tpd", "burst", "limits", "meter",
            "daily_meter", "time_zone", "max_concurrency",
            $($after,)*
        ]
    };
}

pub(crate) const ALL: [&Section; 28] = [
    &ROOT,
    &MODEL,
    &TENANT_MODEL,
    &PROVIDER,
    &QUOTA,
    &LIMIT,
    &LANE,
    &RETRY,
    &USAGE,
    &BURST,
    &PRICES,
    &BREAKER,
    &ALIAS,
    &TENANT,
    &TIER,
    &TENANT_FEATURE,
    &FEATURE,
    &BUDGET,
    &PAUSE,
    &SCHEDULE,
    &WINDOW,
    &GATEWAY,
    &CLIENT,
    &RETENTION,
    &STORE,
    &JOBS,
    &OFF_PEAK,
    &SPILL,
];

pub(crate) const ROOT: Section = Section {
    home: "at the top level, before the first table",
    keys: &[
        "mode",
        "profile",
        "safety_margin",
        "estimate_multiplier",
        "shutdown_timeout",
        "event_buffer",
        "providers",
        "models",
        "lanes",
        "retry",
        "aliases",
        "usage",
        "follow_provider",
        "quotas",
        "breaker",
        "tiers",
        "tenants",
        "features",
        "gateway",
        "idempotency",
        "cache",
        "store",
        "jobs",
    ],
};

pub(crate) const PROVIDER: Section = Section {
    home: "under [providers.NAME]",
    keys: around_limit_keys!(["api", "base_url", "api_key_env", "stream_usage"], []),
};

pub(crate) const MODEL: Section = Section {
    home: "under [models.\"NAME\"]",
    keys: around_limit_keys!(
        ["provider", "profile"],
        [
            "adaptive_concurrency",
            "adaptive_ceiling",
            "safety_margin",
            "transit_allowance",
            "estimate_multiplier",
            "tokens_counted",
            "cached_tokens_counted",
            "retry",
            "upstream_model",
            "quota",
            "fallback",
            "prices",
            "overflow",
            "follow_provider",
            "breaker"
        ]
    ),
};

pub(crate) const LIMIT: Section = Section {
    home: "in an entry of `limits`",
    keys: &[
        "requests",
        "tokens",
        "input_tokens",
        "output_tokens",
        "per",
        "meter",
        "burst",
        "time_zone",
    ],
};

pub(crate) const LANE: Section = Section {
    home: "under [lanes.NAME]",
    keys: &[
        "priority",
        "reserve",
        "headroom",
        "cap",
        "paced",
        "max_wait",
        "max_queue",
        "pause",
        "schedule",
        "spill",
    ],
};

pub(crate) const RETRY: Section = Section {
    home: "under [retry]",
    keys: &[
        "max_attempts",
        "base_backoff",
        "overload_backoff",
        "max_backoff",
        "max_retry_after",
        "budget",
    ],
};

pub(crate) const USAGE: Section = Section {
    home: "under [usage]",
    keys: &["log"],
};

pub(crate) const QUOTA: Section = Section {
    home: "under [quotas.NAME]",
    keys: around_limit_keys!([], []),
};

pub(crate) const BURST: Section = Section {
    home: "in a `burst` table",
    keys: &["requests", "tokens", "input_tokens", "output_tokens"],
};

pub(crate) const PRICES: Section = Section {
    home: "in a model's `prices`",
    keys: &["input", "cached", "output"],
};

pub(crate) const BREAKER: Section = Section {
    home: "under [breaker]",
    keys: &["failures", "open_for"],
};

pub(crate) const ALIAS: Section = Section {
    home: "in an alias's table",
    keys: &["models", "fallback"],
};

pub(crate) const TENANT: Section = Section {
    home: "under [tenants.NAME]",
    keys: &[
        "tier",
        "weight",
        "when_empty",
        "overflow_share",
        "time_zone",
        "budgets",
        "models",
        "features",
    ],
};

/// A tenant's keys but the first.
pub(crate) const TIER: Section = Section {
    home: "under [tiers.NAME]",
    keys: TENANT.keys.split_at(1).1,
};

pub(crate) const TENANT_MODEL: Section = Section {
    home: "under [tenants.NAME.models.\"NAME\"]",
    keys: QUOTA.keys,
};

pub(crate) const TENANT_FEATURE: Section = Section {
    home: "under [tenants.NAME.features.NAME]",
    keys: &["reserve", "cap", "budgets"],
};

pub(crate) const FEATURE: Section = Section {
    home: "under [features.NAME]",
    keys: &["budgets", "time_zone"],
};

pub(crate) const BUDGET: Section = Section {
    home: "in an entry of `budgets`",
    keys: &["per", "tokens", "money", "time_zone", "downgrade_to"],
};

pub(crate) const PAUSE: Section = Section {
    home: "in a lane's `pause`",
    keys: &[
        "lane",
        "max_429_rate",
        "max_p95",
        "min_samples",
        "window",
        "resume_after",
    ],
};

pub(crate) const SCHEDULE: Section = Section {
    home: "under [lanes.NAME.schedule]",
    keys: &["time_zone", "windows", "unless_top_lane_under"],
};

pub(crate) const WINDOW: Section = Section {
    home: "in an entry of a schedule's `windows`",
    keys: &["from", "to", "days"],
};

pub(crate) const GATEWAY: Section = Section {
    home: "under [gateway]",
    keys: &[
        "admin_key_env",
        "admin_key_sha256",
        "clients",
        "connect_timeout",
        "reply_timeout",
        "idle_timeout",
        "client_timeout",
        "max_body_size",
        "max_queued_size",
        "max_json_depth",
        "max_connections",
    ],
};

pub(crate) const CLIENT: Section = Section {
    home: "under [gateway.clients.NAME]",
    keys: &["key_env", "key_sha256", "tenant", "lanes", "models"],
};

pub(crate) const RETENTION: Section = Section {
    home: "under [idempotency] or [cache]",
    keys: &["ttl", "max_size"],
};

/// All but the first are for Redis.
pub(crate) const STORE: Section = Section {
    home: "under [store]",
    keys: &[
        "url",
        "on_failure",
        "prefix",
        "timeout",
        "lease",
        "password_env",
        "sentinel_password_env",
        "ca_file",
        "cert_file",
        "key_file",
    ],
};

pub(crate) const JOBS: Section = Section {
    home: "under [jobs]",
    keys: &[
        "lane",
        "max_attempts",
        "base_backoff",
        "max_backoff",
        "overload_backoff",
        "jitter",
        "timeout",
        "max_running",
        "max_jobs",
        "keep_at_least",
        "keep_at_most",
        "keep_count",
        "poll_interval",
        "off_peak",
    ],
};

pub(crate) const OFF_PEAK: Section = Section {
    home: "under [jobs.off_peak]",
    keys: &["time_zone", "windows"],
};

pub(crate) const SPILL: Section = Section {
    home: "in a lane's `spill`",
    keys: &["backlog", "expected_wait", "batch_size", "max_batches"],
};

/// What providers and other tools call our keys. No edit distance would find these.
const SYNONYMS: [(&str, &str); 10] = [
    ("requests_per_minute", "rpm"),
    ("tokens_per_minute", "tpm"),
    ("requests_per_day", "rpd"),
    ("tokens_per_day", "tpd"),
    ("itpm", "input_tpm"),
    ("otpm", "output_tpm"),
    ("retries", "max_attempts"),
    ("max_retries", "max_attempts"),
    ("api_base", "base_url"),
    ("window", "per"),
];

impl Section {
    pub(crate) fn takes(&self, key: &str) -> bool {
        self.keys.contains(&key)
    }

    /// What the writer of an unknown `key` was after, if that can be told.
    pub(crate) fn diagnose(&self, key: &str, is_table: bool) -> Option<Problem> {
        let keys = || self.keys.iter().copied();
        let suggest = |key| Some(Problem::UnknownKey(Hint::Closest(Shown::new(key))));
        let variable = keys().find(|it| ["key_env", "admin_key_env", "password_env"].contains(it));
        if let Some(variable) = variable.filter(|_| names_a_secret(key) || key == "admin_key") {
            return Some(Problem::SecretFor(variable));
        }
        if names_a_secret(key) {
            return Some(Problem::Secret);
        }
        if key == "url" && self.takes("base_url") {
            return suggest("base_url");
        }
        if key == "enabled" && self.takes("mode") {
            let advice = "write `mode = \"enforce\"`, `\"observe\"` or `\"off\"` in its place";
            return Some(Problem::UnknownKey(Hint::Advice(advice)));
        }
        // A tenant's `budget` is a slip for `budgets`, although it is a key of [retry].
        let plural = keys().find(|it| it.strip_suffix('s') == Some(key));
        if let Some(plural) = plural.filter(|_| !self.takes("mode")) {
            return suggest(plural);
        }
        let synonym = SYNONYMS.iter().find(|it| it.0 == key && !is_table);
        let meant = synonym.map_or(key, |(_, ours)| ours);
        // `[model.x]` is as near to `mode` as to `models`, but a mode is never a table.
        let fits = |known: &&str| !is_table || *known != "mode";
        let near = closest(meant, keys().filter(fits));
        // `[provider.main]` is a misspelt table, although `provider` is a key elsewhere.
        let is_misspelt_table = is_table && near.is_some();
        let elsewhere = misplaced(meant).filter(|_| !is_misspelt_table && !self.takes(meant));
        elsewhere.or_else(|| suggest(near?))
    }
}

/// Says where `key` belongs, if it is a key anywhere.
pub(crate) fn misplaced(key: &str) -> Option<Problem> {
    let mut all_keys = ALL.iter().flat_map(|section| section.keys);
    let key = *all_keys.find(|known| **known == key)?;
    let homes = ALL.iter().filter(|section| section.takes(key));
    let homes: Vec<&str> = homes.map(|section| section.home).collect();
    Some(Problem::Misplaced {
        key,
        homes: homes.join(", or "),
    })
}
