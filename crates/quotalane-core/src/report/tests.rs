use std::time::Duration;

use super::*;
use crate::Moment;

fn second(second: u64) -> Moment {
    Moment::default() + Duration::from_hours(24) + Duration::from_secs(second)
}

fn sample(at: u64, tenant: &str, tokens: u64) -> Sample<'_> {
    let mut counts = Counts::attempt(1, Duration::ZERO);
    (counts.requests, counts.tokens) = (1, tokens);
    Sample {
        at: second(at),
        model: "m",
        lane: "bulk",
        feature: Some("search"),
        tenant: Some(tenant),
        prompt_version: None,
        counts,
    }
}

fn report<'a>(samples: impl IntoIterator<Item = Sample<'a>>) -> Report {
    let mut tally = Tally::new(GroupBy::Tenant);
    for sample in samples {
        tally.add(&sample).unwrap();
    }
    tally.finish()
}

fn named(name: &str) -> Group {
    Group::Named(name.to_owned())
}

fn calls(report: &Report, group: &Group) -> Option<u64> {
    let mut rows = report.models[0].rows.iter();
    rows.find(|row| row.group == *group).map(|row| row.calls)
}

fn names(count: usize) -> Vec<String> {
    (0..count).map(|index| index.to_string()).collect()
}

#[test]
fn a_share_is_of_the_models_busiest_minute_whatever_the_order() {
    let mut samples = [
        sample(0, "a", 500),
        sample(59, "a", 100),
        sample(60, "a", 200),
        sample(119, "b", 600),
        sample(180, "b", 100),
    ];

    let forwards = report(samples);
    samples.reverse();

    assert_eq!(forwards, report(samples));
    let model = &forwards.models[0];
    let tokens = |Row { tokens, .. }: &Row| {
        let average = tokens.average_per_minute;
        (average, tokens.peak_per_minute, tokens.share_of_peak)
    };
    assert_eq!(model.rows[0].group, named("a"));
    assert_eq!(tokens(&model.rows[0]), (200.0, 600, 0.25));
    assert_eq!(tokens(&model.rows[1]), (175.0, 600, 0.75));
    assert_eq!(tokens(&model.total), (375.0, 800, 1.0));
    assert_eq!(model.total.tokens.peak_at, Some(second(60).into()));
    assert_eq!(model.total.requests.peak_at, Some(second(0).into()));
}

#[test]
fn absurd_amounts_saturate() {
    let report = report([sample(0, "a", u64::MAX), sample(u64::MAX, "b", u64::MAX)]);

    assert_eq!(report.models[0].total.tokens.total, u64::MAX);
}

#[test]
fn groups_and_models_past_the_limit_are_folded_but_counted() {
    let names = names(tally::MAX_GROUPS + 7);

    let tenants = report(names.iter().map(|name| sample(0, name, 1)));
    let models = report(names.iter().map(|model| Sample {
        model,
        ..sample(0, "a", 1)
    }));

    assert_eq!(calls(&tenants, &Group::Other), Some(7));
    let rest = models.models.last().unwrap();
    assert_eq!(rest.model, None);
    assert_eq!(rest.total.calls, (names.len() - tally::MAX_MODELS) as u64);
}

#[test]
fn a_long_period_folds_the_lightest_groups_and_at_last_is_refused() {
    let mut tally = Tally::new(GroupBy::Tenant);
    tally.max_cells = 100;
    for minute in 0..30 {
        for (tenant, tokens) in [("a", 1), ("b", 2), ("heavy", 90), ("c", 3), ("d", 4)] {
            tally.add(&sample(minute * 60, tenant, tokens)).unwrap();
        }
    }
    let folded = tally.finish();
    let mut tally = Tally::new(GroupBy::Tenant);
    tally.max_cells = 100;
    let added = (0..200).take_while(|minute| tally.add(&sample(minute * 60, "a", 1)).is_ok());

    assert_eq!(added.count(), 100);
    assert_eq!(calls(&folded, &named("heavy")), Some(30));
    assert_eq!(calls(&folded, &named("a")), None);
    assert_eq!(folded.models[0].total.tokens.total, 3_000);
}

fn add(recent: &Recent, now: Moment, sample: &Sample<'_>) {
    recent.add(now, &recent.of_model(now, &sample.model.into()), sample);
}

#[test]
fn a_flood_of_one_tag_spares_the_others_and_its_room_comes_back() {
    let recent = Recent::new(second(0));
    for name in names(recent::MAX_GROUPS + 5) {
        add(&recent, second(0), &sample(0, &name, 1));
    }
    let later = 3 * 3_600;

    let tenants = recent.report(second(later - 1), GroupBy::Tenant);
    let features = recent.report(second(later - 1), GroupBy::Feature);
    add(&recent, second(later), &sample(later, "new", 1));
    add(&recent, second(later), &sample(0, "held for hours", 1));
    let afterwards = recent.report(second(later), GroupBy::Tenant);

    assert_eq!(calls(&tenants, &Group::Other), Some(5));
    assert_eq!(calls(&features, &named("search")), Some(505));
    assert_eq!(calls(&afterwards, &named("new")), Some(1));
    assert_eq!(afterwards.models[0].total.calls, 1);
    assert_eq!(afterwards.from, second(60).into());
}

#[test]
fn a_running_gate_remembers_a_bounded_number_of_models() {
    let recent = Recent::new(second(0));
    for model in &names(recent::MAX_MODELS + 3) {
        let sample = Sample {
            model,
            ..sample(0, "a", 1)
        };
        add(&recent, second(0), &sample);
    }

    let report = recent.report(second(0), GroupBy::Lane);

    let rest = report.models.last().unwrap();
    assert_eq!((&rest.model, rest.total.calls), (&None, 3));
}
