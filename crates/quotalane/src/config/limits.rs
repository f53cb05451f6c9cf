//! A model's limits: `rpm` and its kin, the `limits` list, and the meter that each one gets.

use std::time::Duration;

use jiff::tz::TimeZone;
use quotalane_core::{Limit, MeterKind, Resource};
use quotalane_providers::Api;

use super::error::{Problem, Result};
use super::profile::Profile;
use super::schema;
use super::table::{Field, Table};
use super::value::find_zone;

pub(super) const MINUTE: Duration = Duration::from_secs(60);
const MIN_WINDOW: Duration = Duration::from_millis(1);
const MAX_LIMITS: usize = 16;
const GEMINI_ZONE: &str = "America/Los_Angeles";

const RESOURCES: [Resource; 4] = [
    Resource::Requests,
    Resource::Tokens,
    Resource::InputTokens,
    Resource::OutputTokens,
];

const SHORTHANDS: [(&str, Resource, Duration); 6] = [
    ("rpm", Resource::Requests, MINUTE),
    ("tpm", Resource::Tokens, MINUTE),
    ("input_tpm", Resource::InputTokens, MINUTE),
    ("output_tpm", Resource::OutputTokens, MINUTE),
    ("rpd", Resource::Requests, Limit::DAY),
    ("tpd", Resource::Tokens, Limit::DAY),
];

#[derive(Clone, Copy, Default, PartialEq)]
enum Meter {
    #[default]
    Sliding,
    Bucket,
    Calendar,
}

const SHORT_METERS: [(&str, Meter); 2] = [("sliding", Meter::Sliding), ("bucket", Meter::Bucket)];
const ALL_METERS: [(&str, Meter); 3] = [
    SHORT_METERS[0],
    SHORT_METERS[1],
    ("calendar", Meter::Calendar),
];

/// The meters of the limits that don't choose their own.
#[derive(Default)]
struct Meters {
    short: Meter,
    daily: Meter,
    zone: Option<TimeZone>,
}

impl Meters {
    fn read(model: &Table<'_>, api: Option<Api>) -> Result<Self> {
        let (providers_meter, providers_zone) = match api {
            Some(Api::Gemini) => (Meter::Calendar, find_zone(GEMINI_ZONE)),
            Some(Api::OpenAi) => (Meter::Bucket, None),
            Some(Api::Azure | Api::Anthropic) | None => (Meter::Sliding, None),
        };
        let short = model.read("meter", |it| match it.value.as_str() {
            Some("calendar") => Err(it.expected("sliding or bucket (see `daily_meter`)")),
            _ => it.choice("meter", &SHORT_METERS),
        })?;
        let daily = model.read("daily_meter", |it| it.choice("meter", &ALL_METERS))?;
        Ok(Self {
            short: short.unwrap_or_default(),
            daily: daily.unwrap_or(providers_meter),
            zone: model
                .read("time_zone", Field::time_zone)?
                .or(providers_zone),
        })
    }

    fn for_window(&self, per: Duration) -> Meter {
        match per.cmp(&Limit::DAY) {
            std::cmp::Ordering::Less => self.short,
            std::cmp::Ordering::Equal => self.daily,
            std::cmp::Ordering::Greater => Meter::Sliding,
        }
    }

    fn kind(&self, meter: Meter, burst: u64, zone: Option<TimeZone>) -> MeterKind {
        match meter {
            Meter::Sliding => MeterKind::Sliding,
            Meter::Bucket => MeterKind::Bucket { burst },
            Meter::Calendar => MeterKind::Calendar {
                zone: zone.or_else(|| self.zone.clone()).unwrap_or(TimeZone::UTC),
            },
        }
    }

    fn limit(&self, resource: Resource, amount: u64, per: Duration) -> Limit {
        Limit {
            resource,
            amount,
            per,
            meter: self.kind(self.for_window(per), amount, None),
            shared: None,
        }
    }

    fn profile_limits(&self, profile: &Profile) -> Vec<Limit> {
        let rpm = profile
            .rpm
            .map(|it| self.limit(Resource::Requests, it, MINUTE));
        let tpm = self.limit(Resource::Tokens, profile.tpm, MINUTE);
        rpm.into_iter().chain([tpm]).collect()
    }
}

/// The limits of a model that has nothing but `profile`.
pub(super) fn of_profile(profile: &Profile) -> Vec<Limit> {
    Meters::default().profile_limits(profile)
}

/// Whether the model says anything about its limits, even that there are none.
pub(super) fn any_given(model: &Table<'_>) -> bool {
    let mut keys = SHORTHANDS.iter().map(|(key, ..)| *key).chain(["limits"]);
    keys.any(|key| model.get(key).is_some())
}

/// The model's own limits and those of its profile that it leaves alone, shortest window first.
pub(super) fn read(
    model: &Table<'_>,
    api: Option<Api>,
    profile: Option<&Profile>,
) -> Result<Vec<Limit>> {
    let meters = Meters::read(model, api)?;
    let mut inherited = profile.map_or_else(Vec::new, |it| meters.profile_limits(it));
    let mut limits = Vec::new();
    let slot = |limit: &Limit| (limit.per, limit.resource as usize);

    for (key, resource, per) in SHORTHANDS {
        if let Some(amount) = model.read(key, amount_or_unlimited)? {
            inherited.retain(|it| (it.resource, it.per) != (resource, per));
            limits.extend(amount.map(|amount| meters.limit(resource, amount, per)));
        }
    }
    let entries = model.read("limits", |it| it.tables(&schema::LIMIT, MAX_LIMITS))?;
    for entry in entries.unwrap_or_default() {
        let limit = read_entry(&entry, &meters)?;
        if limits.iter().any(|it| slot(it) == slot(&limit)) {
            return Err(entry.error(Problem::DuplicateLimit(limit.resource)));
        }
        inherited.retain(|it| slot(it) != slot(&limit));
        limits.push(limit);
    }

    limits.append(&mut inherited);
    if limits.len() > MAX_LIMITS {
        return Err(model.error_at("limits", Problem::TooManyLimits(MAX_LIMITS)));
    }
    limits.sort_by_key(slot);
    Ok(limits)
}

fn amount_or_unlimited(field: &Field<'_>) -> Result<Option<u64>> {
    if field.value.as_str() == Some("unlimited") {
        return Ok(None);
    }
    field.amount().map(Some).map_err(|_| {
        field.expected("a whole number from 1 to 10^15, such as 30_000, or \"unlimited\"")
    })
}

fn read_entry(entry: &Table<'_>, meters: &Meters) -> Result<Limit> {
    let given = |resource: Resource| Some((resource, entry.get(resource.as_str())?));
    let mut counted = RESOURCES.into_iter().filter_map(given);
    let (Some((resource, amount)), None) = (counted.next(), counted.next()) else {
        return Err(entry.error(Problem::NotOneResource));
    };
    let amount = amount.amount()?;
    let per = entry
        .read("per", |it| it.duration_in(MIN_WINDOW..=Limit::MAX_WINDOW))?
        .ok_or_else(|| entry.missing("per", "\"10s\""))?;
    let burst = entry.read("burst", Field::amount)?;
    let zone = entry.read("time_zone", Field::time_zone)?;

    // Only one meter takes each of these keys, so giving the key chooses the meter.
    let meter = entry
        .read("meter", |it| it.choice("meter", &ALL_METERS))?
        .or(burst.map(|_| Meter::Bucket))
        .or(zone.as_ref().map(|_| Meter::Calendar))
        .unwrap_or_else(|| meters.for_window(per));
    if burst.is_some() && meter != Meter::Bucket {
        return Err(entry.error_at("burst", Problem::NeedsMeter("bucket")));
    }
    if zone.is_some() && meter != Meter::Calendar {
        return Err(entry.error_at("time_zone", Problem::NeedsMeter("calendar")));
    }
    if meter == Meter::Calendar && per != Limit::DAY {
        return Err(entry.error_at("per", Problem::CalendarWindow));
    }
    Ok(Limit {
        resource,
        amount,
        per,
        meter: meters.kind(meter, burst.unwrap_or(amount), zone),
        shared: None,
    })
}
