//! The rules that a scenario's types don't express.

use std::time::Duration;

use super::error::{Key, Problem};
use super::file::{File, Load, Source};
use crate::emulator::{self, Latency, Limit, Shape};
use crate::simulation::bounds::{LONGEST_RUN, MAX_CALLS, MAX_MODELS, MAX_OPEN_CALLS};
use crate::simulation::bursty::LARGEST_BURST;
use crate::workload::Size;

const MAX_SOURCES: usize = MAX_MODELS / 2;
const MAX_LIMITS: usize = 16;
const MAX_OVERLOADS: usize = 64;
const MAX_SIZES: usize = 16;
/// The resolution of tokio's timers.
const TICK: Duration = Duration::from_millis(1);

type Checked = Result<(), (Key, Problem)>;

pub(super) fn check(file: &File) -> Checked {
    expect(
        file.end() <= LONGEST_RUN && (file.duration >= TICK || file.sources.is_empty()),
        Key::new("duration"),
        r#"a duration from "1ms" to "31d" with the warm-up, such as "20m""#,
    )?;
    expect(
        file.estimate_bias > -1.0 && file.estimate_bias <= 100.0,
        Key::new("estimate_bias"),
        "a number above -1 and at most 100; 0.11 is 11% high",
    )?;
    expect(
        file.baselines.depth.get() >= 0.001,
        Key::new("baselines").and("depth"),
        "a share from 0.001 to 1",
    )?;
    provider(&file.provider, &Key::new("provider"))?;

    let key = Key::new("sources");
    at_most(MAX_SOURCES, file.sources.len(), &key)?;
    let (mut calls, mut workers) = (0.0, 0);
    for (index, it) in file.sources.iter().enumerate() {
        let key = key.at(index);
        source(it, file.end(), &key)?;
        calls += most_calls(it, file.end());
        if calls > MAX_CALLS as f64 {
            return Err((key.and("load"), Problem::TooManyCalls(MAX_CALLS)));
        }
        if let Some(Load::Workers(load)) = it.load {
            workers += usize::from(load.count);
            at_most(MAX_OPEN_CALLS, workers, &key.and("load").and("workers"))?;
        }
    }
    Ok(())
}

fn provider(provider: &emulator::Config, key: &Key) -> Checked {
    expect(
        provider.seed == 0,
        key.and("seed"),
        "`seed` at the top of the file, before the first table",
    )?;
    limits(&provider.limits, &key.and("limits"))?;
    at_most(MAX_MODELS / 2, provider.models.len(), &key.and("models"))?;
    for (model, own) in &provider.models {
        let key = key.and("models").and(model);
        name(model, key.clone())?;
        limits(own, &key)?;
    }
    at_most(
        MAX_OVERLOADS,
        provider.overloads.len(),
        &key.and("overloads"),
    )?;
    latency(Some(provider.trip), key.and("trip"))?;
    latency(Some(provider.generation), key.and("generation"))
}

fn limits(limits: &[Limit], key: &Key) -> Checked {
    at_most(MAX_LIMITS, limits.len(), key)?;
    for (index, limit) in limits.iter().enumerate() {
        let key = key.at(index);
        expect(limit.amount > 0, key.and("amount"), "an amount above 0")?;
        period(limit.per, key.and("per"))?;
        for (field, depth) in [("depth", limit.depth), ("hidden_slice", limit.hidden_slice)] {
            let fits = depth.is_none_or(|depth| (TICK..=limit.per).contains(&depth));
            expect(
                fits,
                key.and(field),
                r#"a duration from "1ms" to the limit's `per`"#,
            )?;
        }
        expect(
            limit.depth.is_none() || limit.shape == Shape::TokenBucket,
            key.and("depth"),
            r#"shape = "token_bucket" beside it, as only a bucket has a depth"#,
        )?;
    }
    Ok(())
}

fn source(source: &Source, end: Duration, key: &Key) -> Checked {
    let names = [
        ("name", Some(&source.name)),
        ("model", Some(&source.model)),
        ("lane", source.lane.as_ref()),
        ("tenant", source.tenant.as_ref()),
        ("feature", source.feature.as_ref()),
    ];
    for (field, value) in names {
        value.map_or(Ok(()), |value| name(value, key.and(field)))?;
    }
    expect(
        !source.active(end).is_empty(),
        key.and("from"),
        "a time before `until` and before the end of the run",
    )?;
    latency(source.takes, key.and("takes"))?;
    if source.traced.is_some() {
        let is_alone = source.load.is_none() && source.sizes.is_empty();
        return expect(
            is_alone,
            key.and("trace"),
            "no `load` or `sizes` beside a trace",
        );
    }
    let missing = (
        key.clone(),
        Problem::Expected("a `load` and `sizes`, or a `trace`"),
    );
    load(source.load.ok_or(missing)?, &key.and("load"))?;
    sizes(&source.sizes, &key.and("sizes"))
}

fn load(load: Load, key: &Key) -> Checked {
    match load {
        Load::Poisson(poisson) => {
            let key = key.and("poisson");
            period(poisson.per, key.and("per"))?;
            let every = key.and("spike").and("every");
            (poisson.spike).map_or(Ok(()), |spike| period(spike.every, every))
        }
        Load::Workers(workers) => latency(workers.pause, key.and("workers").and("pause")),
        Load::Burst(burst) => {
            let key = key.and("burst");
            expect(burst.calls > 0, key.and("calls"), "at least one call")?;
            (burst.every).map_or(Ok(()), |every| period(every, key.and("every")))
        }
        Load::Bursty(bursty) => {
            let key = key.and("bursty");
            expect(bursty.calls > 0, key.and("calls"), "at least one call")?;
            period(bursty.lasts, key.and("lasts"))?;
            expect(
                bursty.every >= bursty.lasts,
                key.and("every"),
                "at least as long as `lasts`",
            )
        }
    }
}

fn sizes(sizes: &[Size], key: &Key) -> Checked {
    at_most(MAX_SIZES, sizes.len(), key)?;
    expect(
        sizes.iter().any(|size| size.weight > 0),
        key.clone(),
        "a size with a weight above 0, such as [{ median_tokens = 1000 }]",
    )?;
    for (index, size) in sizes.iter().enumerate() {
        let key = key.at(index);
        log_normal(size.median_tokens, size.sigma, &key)?;
        if let Some(output) = size.output {
            log_normal(output.median_tokens, output.sigma, &key.and("output"))?;
        }
    }
    Ok(())
}

fn log_normal(median: u32, sigma: f64, key: &Key) -> Checked {
    expect(median > 0, key.and("median_tokens"), "at least one token")?;
    expect(
        (0.0..=5.0).contains(&sigma),
        key.and("sigma"),
        "a number from 0 to 5, such as 0.4",
    )
}

/// Random arrivals are drawn at their peak rate all through the run. The calls of workers can
/// only be counted as they are made.
fn most_calls(source: &Source, end: Duration) -> f64 {
    let Some(load) = source.load else {
        return source.traced.as_ref().map_or(0.0, |it| it.calls() as f64);
    };
    match load {
        Load::Bursty(it) => f64::from(it.calls) * (end.div_duration_f64(it.every) + LARGEST_BURST),
        Load::Poisson(poisson) => {
            let peak = poisson.spike.map_or(0, |it| it.calls).max(poisson.calls);
            f64::from(peak) * end.div_duration_f64(poisson.per)
        }
        Load::Burst(burst) => {
            let active = source.active(end);
            let lasts = active.end.saturating_sub(active.start);
            let bursts = (burst.every).map_or(1.0, |every| lasts.div_duration_f64(every).ceil());
            f64::from(burst.calls) * bursts
        }
        Load::Workers(_) => 0.0,
    }
}

fn name(name: &str, key: Key) -> Checked {
    expect(
        (1..=256).contains(&name.len()) && name == name.trim() && !name.contains(char::is_control),
        key,
        "a name of 1 to 256 bytes, with no control characters and no space at either end",
    )
}

fn period(period: Duration, key: Key) -> Checked {
    expect(period >= TICK, key, r#"a duration of at least "1ms""#)
}

fn latency(latency: Option<Latency>, key: Key) -> Checked {
    let is_ordered = latency.is_none_or(|it| it.min <= it.max);
    expect(
        is_ordered,
        key,
        "a `min` that is not above `max`; swap them",
    )
}

fn at_most(most: usize, count: usize, key: &Key) -> Checked {
    if count > most {
        return Err((key.clone(), Problem::TooMany(most)));
    }
    Ok(())
}

fn expect(holds: bool, key: Key, expected: &'static str) -> Checked {
    holds
        .then_some(())
        .ok_or((key, Problem::Expected(expected)))
}
